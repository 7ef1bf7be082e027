"""The tables, verdicts and plot of a comparison."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from dprr_mpi.errors import InputError
from dprr_mpi.results.tables import write_table
from dprr_mpi.studies.projection import Model
from dprr_mpi.studies.text import markdown
from dprr_mpi.studies.timing import PARTS, Pair, Timing

PROJECTED = (100, 1000)


def _spread(timing: Timing, part: str) -> str:
    values = timing.values(part)
    spread = f" ({min(values):.3f}-{max(values):.3f})" if len(values) > 1 else ""
    return f"{timing.median(part):.3f}{spread}"


def measured(pairs: Sequence[Pair], launched: bool) -> Iterator[str]:
    """A result folder does not know its process's start-up, so without `launched` there is none."""
    spans = {"whole": "whole process" if launched else "loading and training", "train": "training"}
    for part, title in spans.items():
        rows = [
            [
                str(pair.agents),
                _spread(pair.simulator, part),
                _spread(pair.mpi, part),
                f"{pair.speed_up(part):.2f}",
                f"{pair.speed_up(part) / pair.agents:.0%}",
            ]
            for pair in pairs
        ]
        header = ["Agents", pairs[0].simulator.name, pairs[0].mpi.name, "Speed-up", "Efficiency"]
        yield f"Seconds, {title}{': median (least-most)' * launched}\n\n{markdown(header, rows)}"
    parts = PARTS if launched else PARTS[1:]
    rows = [
        [str(pair.agents), timing.name, *(f"{timing.median(part):.3f}" for part in parts)]
        for pair in pairs
        for timing in (pair.simulator, pair.mpi)
    ]
    yield f"Where the seconds went\n\n{markdown(['Agents', 'Version', *parts], rows)}"
    yield "".join(f"- {_verdict(pair, spans)}\n" for pair in pairs)


def _verdict(pair: Pair, spans: dict[str, str]) -> str:
    wins = []
    for part, title in spans.items():
        ratio = pair.speed_up(part)
        winner = pair.mpi.name if ratio > 1 else pair.simulator.name
        a, b = pair.simulator.values(part), pair.mpi.values(part)
        close = " (within the spread)" * (min(a) < max(b) and min(b) < max(a))
        wins.append(f"{winner} wins {title} by {max(ratio, 1 / ratio):.2f}x{close}")
    same = f"DIFFER by up to {pair.difference:.1e}" if pair.difference else "are identical"
    text = f"m = {pair.agents}: {'; '.join(wins)}. The iterates {same}."
    if pair.ranks_per_core > 1:
        text += f" Ranks outnumber the {pair.mpi.info['cores']} cores, so they take turns."
    return text


def projected(pairs: Sequence[Pair], model: Model) -> Iterator[str]:
    costs = model.costs
    yield (
        f"PROJECTION, not measurement. Unit costs measured here: {costs.row * 1e9:.1f} ns a row, "
        f"{costs.message * 1e6:.2f} us a message, {costs.byte * 1e9:.3f} ns a byte.\n"
    )
    rows = []
    for pair in pairs:
        guesses = (
            (model.simulator(pair.agents, model.rows), pair.simulator),
            (model.mpi(pair.agents, model.rows, pair.ranks_per_core), pair.mpi),
        )
        errors = [f"{guess:.3f} ({guess / t.median('train') - 1:+.0%})" for guess, t in guesses]
        rows.append([str(pair.agents), *errors, "yes" if pair.ranks_per_core > 1 else "no"])
    header = ["Agents", "simulator", "mpi", "Shares cores"]
    yield (
        "Check: the model's training seconds at the measured sizes (its error). It leaves out "
        f"the cost of switching between ranks that share a core.\n\n{markdown(header, rows)}"
    )
    extra = min(pair.mpi.median("start-up") - pair.simulator.median("start-up") for pair in pairs)
    rows, notes = [], ""
    for m in sorted({pair.agents for pair in pairs} - {1} | set(PROJECTED)):
        try:
            times = model.simulator(m, model.rows), model.mpi(m, model.rows)
        except InputError as error:
            notes += f"No projection for {m} agents: {error}.\n"
            continue
        even = (model.break_even(m, handicap) for handicap in (0, max(extra, 0)))
        rows.append([str(m), *(f"{time:.3g}" for time in times), *map(_rows, even)])
    header = ["Agents", "simulator", "mpi", "MPI wins training from", "and with start-up from"]
    yield (
        "Projected training seconds with a core per rank, links like those measured, and a "
        f"start-up that does not grow\n\n{markdown(header, rows)}{notes}"
    )


def _rows(count: float) -> str:
    return "never" if math.isinf(count) else f"{float(f'{count:.2g}'):,.0f} rows"


def save_times(pairs: Sequence[Pair], path: Path) -> None:
    columns = ("whole", "train", *PARTS)
    rows = (
        [pair.agents, timing.name, number, *(repeat[part] for part in columns)]
        for pair in pairs
        for timing in (pair.simulator, pair.mpi)
        for number, repeat in enumerate(timing.repeats, 1)
    )
    write_table(str(path), ("agents", "version", "repeat", *columns), rows)


def save_plot(pairs: Sequence[Pair], path: Path) -> None:
    from dprr_mpi.results import figures

    figure = figures.new_figure(7.0, 3.0)
    bars, lines = figure.subplots(1, 2, width_ratios=(3, 2))
    timings = [timing for pair in pairs for timing in (pair.simulator, pair.mpi)]
    places = np.array([k + side for k in range(len(pairs)) for side in (-0.2, 0.2)])
    heights = np.array([[timing.median(part) for timing in timings] for part in PARTS])
    for k, part in enumerate(PARTS):
        bars.bar(places, heights[k], 0.36, heights[:k].sum(0), color=figures.COLOURS[k], label=part)
    for place, timing in zip(places, timings, strict=True):
        bars.plot([place] * len(timing.repeats), timing.values("whole"), "k.", markersize=2.5)
    names = [
        f"{t.name[:3] if t.name == 'simulator' else t.name}\n{t.info['agents']}" for t in timings
    ]
    bars.set_xticks(places, names)
    bars.set(ylabel="seconds", xlabel="version and agents", title="Medians; dots are whole runs")
    bars.grid(False, axis="x")
    figure.legend(loc="outside lower center", ncols=len(PARTS))
    for part, label, style in (("train", "training", "o-"), ("whole", "whole", "s--")):
        lines.plot(
            [pair.speed_up(part) for pair in pairs], style, color="0.15", markersize=4, label=label
        )
    lines.axhline(1, color="0.5", lw=0.8)
    crowded = [f"{pair.agents}{'*' * (pair.ranks_per_core > 1)}" for pair in pairs]
    lines.set_xticks(range(len(pairs)), crowded)
    note = " (* more than cores)" * any("*" in label for label in crowded)
    lines.set(xlabel=f"agents{note}", ylim=(0, None), title=f"Speed-up of {pairs[0].mpi.name}")
    lines.legend()
    figures.save(figure, path)

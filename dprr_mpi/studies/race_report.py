"""A race's table and figure."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dprr_mpi.common.wording import in_bytes
from dprr_mpi.results.folder import writing
from dprr_mpi.results.plots import figures
from dprr_mpi.studies.standings import COSTS, Standings, spent
from dprr_mpi.studies.text import markdown


def write_report(standings: Standings, out: Path, ending: str) -> str:
    """Write both, and return the table."""
    figures.save(_draw(standings), out / f"race.{ending}")
    header = ["Method", "Step", "Gap", "Seeds", *map(str.capitalize, _titles(standings)), "Note"]
    rows = [row for method in standings.entries for row in _rows(standings, method)]
    text = f"{_preface(standings)}\n\n{markdown(header, rows)}"
    with writing(out / "race.md"):
        (out / "race.md").write_text(text, encoding="utf-8")
    return text


def _titles(standings: Standings) -> list[str]:
    results = [result for entry in standings.entries.values() for result in entry.results]
    is_modelled = any("modelled_seconds" in result.metrics for result in results)
    return [f"modelled {name}" if is_modelled and name == "seconds" else name for name in COSTS]


def _preface(standings: Standings) -> str:
    final = standings.optimum.info["final"]
    if "duality_gap" in final:
        proof = f"certified by a duality gap of {final['duality_gap']:.0e}"
    else:
        proof = f"at a residual of {final['residual']:.0e}, as this penalty has no duality gap"
    least = standings.optimum.info["least_objective"]
    size = f"(F* - {least:.12g})" if least else "|F*|"
    return f"F* = {standings.optimum.objective:.12g}, {proof}. A gap is (F - F*) / {size}."


def _rows(standings: Standings, method: str) -> Iterator[list[str]]:
    entry, blank = standings.entries[method], [""] * len(COSTS)
    failure = entry.failures[0].replace("|", r"\|") if entry.failures else ""
    if not entry.results:
        yield [method, "", "", "", "never", *blank[1:], failure]
        return
    first = entry.results[0]
    lowest = np.median([standings.gap(result).min() for result in entry.results])
    for gap in standings.gaps:
        seeds = f"{len(standings.arrivals(method, gap))}/{entry.seeds}"
        start = [method, f"{first.info['step']:.3g}", np.format_float_scientific(gap, trim="-")]
        if cost := standings.cost(method, gap):
            counts = [f"{cost[name]:,.0f}" for name in ("epochs", "gradients", "rounds")]
            sent, seconds = in_bytes(cost["bytes"]), f"{cost['seconds']:.3g}"
            yield [*start, seeds, *counts, sent, seconds, failure]
        else:
            best = f"{lowest:.1e} at best in {first.info['final']['epoch']} epochs"
            yield [*start, seeds, "never", *blank[1:], failure or best]


def _draw(standings: Standings) -> figures.Figure:
    """The gap against each cost: the seeds' median, in a band from the least to the most."""
    figure = figures.new_figure(8.4, 5.2)
    *plots, key = figure.subplots(2, 3, sharey=True).flat
    floor = min(standings.gaps) / 100  # below which F* is not proved
    for plot, title in zip(plots, _titles(standings), strict=True):
        plot.set(xscale="log", yscale="log", xlabel=title)
        plot.minorticks_off()
        if title == "bytes":
            figures.count_bytes(plot)
        for gap in standings.gaps:
            plot.axhline(gap, color="0.6", lw=0.6)
    for k, (method, entry) in enumerate(standings.entries.items()):
        colour = figures.COLOURS[k % len(figures.COLOURS)]
        dashes = figures.DASHES[k % len(figures.DASHES)]
        if not entry.results:
            key.plot([], [], " ", label=f"{method}: no result")
            continue
        key.plot([], [], color=colour, ls=dashes, label=method)
        gaps = np.maximum([standings.gap(result) for result in entry.results], floor)
        for plot, name in zip(plots, COSTS, strict=True):
            costs = np.median([spent(result)[name] for result in entry.results], axis=0)
            drawn = costs > 0  # a log scale has no place for the start
            x, y = costs[drawn], gaps[:, drawn]
            plot.plot(x, np.median(y, axis=0), color=colour, ls=dashes)
            plot.fill_between(x, y.min(axis=0), y.max(axis=0), color=colour, alpha=0.2, lw=0)
    for plot in plots:
        if not np.isfinite(plot.dataLim.minposx) or plot.dataLim.x1 <= 0:
            plot.set_xlim(1, 10)
    figure.supylabel(r"$(F(\bar{x}) - F^*) \,/\, |F^*|$", fontsize=9)
    key.set_axis_off()
    key.legend(loc="center")
    return figure

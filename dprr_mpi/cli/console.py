"""What rank 0 prints before, during and after a run."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dprr_mpi.cli import idle
from dprr_mpi.cli.progress import Loading, Progress, say
from dprr_mpi.common.wording import counted, in_bytes, listing
from dprr_mpi.data.labels import ManyClasses
from dprr_mpi.data.readers.paths import is_per_rank
from dprr_mpi.data.source import Source
from dprr_mpi.job.advice import advise, unconverged
from dprr_mpi.job.assembly import Assembly
from dprr_mpi.job.metrics import Metrics
from dprr_mpi.job.running import Listener, Outcome
from dprr_mpi.job.training import Training
from dprr_mpi.problem.scores import describe_scores
from dprr_mpi.results.folder import FINISHED


def _table(rows: dict[str, str]) -> None:
    say("\n".join(f"{name:<10} {text}" for name, text in rows.items()))


class Console(Listener):
    def __init__(self, style: str, arguments: Sequence[str] = ()) -> None:
        self._arguments = arguments
        self._progress, self._loading = Progress("off", 0, 0), Loading(style)
        self._objective = ""
        self._tried: dict[str, str] = {}

    def loading(self, source: Source, rows: int) -> None:
        self._loading.update(source.name, rows, source.done)

    def searching(self, text: str) -> None:
        self._loading.show(text)

    def prepared(self, info: dict[str, Any]) -> None:
        self._lam, self._idle = info["lam"], list(idle.in_run(info))
        if path := info.get("path"):
            best = path["lam"].index(self._lam)
            self._tried["lam"] = (
                f"{self._lam:g} is the best of {len(path['lam'])} from {path['lam'][0]:g} down, "
                f"with a held-out loss of {path['loss'][best]:.5g} "
                f"over {info['flags']['folds']} folds"
            )
        if info["regrouped"]:
            self._tried["regrouped"] = f"\n{'':<11}".join(info["regrouped"])
        if "step" in info["search"]:
            self._tried["search"] = _tried(info["search"]["step"])

    def started(self, run: Assembly, training: Training, path: Path | None) -> None:
        model, method = run.settings.model, run.settings.method
        weight = "" if model.penalty in ("none", "box", "nonnegative") else f" (lam {self._lam:g})"
        resumed = f", resumed at epoch {training.epoch}" if training.epoch else ""
        self._loading.clear()
        _table(
            {
                "data": _data(run),
                **run.data.summary,
                "model": f"{model.loss} loss, {model.penalty} penalty{weight}"
                + ", intercept" * run.settings.data.intercept
                + ", scaled features" * run.settings.data.scale
                + ", weighted rows" * (run.data.shards[0].weights is not None),
                "network": _network(run),
                "method": f"{method.method}, {counted(method.epochs, 'epoch')}, "
                f"step {training.method.step:.4g}{resumed}",
                **self._tried,
            }
        )
        for note in advise(run):
            print(f"warning: {note}", file=sys.stderr, flush=True)
        idle.warn(self._idle, idle.typed(self._arguments) | run.settings.changed())
        self._progress = Progress(run.settings.job.progress, training.epoch, method.epochs)

    def progress(self, epoch: int, metrics: Metrics | None) -> None:
        if metrics:
            self._objective = f"  objective {metrics['objective']:.7g}"
        self._progress.update(epoch, self._objective)

    def clear(self) -> None:
        self._loading.clear()
        self._progress.clear()

    def finished(self, outcome: Outcome) -> None:
        if outcome.result is None:
            say(f"the run in {outcome.path} is already finished")
        elif outcome.result.info["stopped"] in FINISHED:
            _table(
                _summary(outcome.result.info, outcome.result.x_mean.size)
                | {"result": str(outcome.path)}
            )
            if note := unconverged(outcome.result.info):
                print(f"warning: {note}", file=sys.stderr, flush=True)
        else:
            info = outcome.result.info
            when = f"at epoch {info['final']['epoch']}, with a checkpoint"
            say(
                f"stopped by {info['stopped']} {when if info['step'] else 'during the search'}"
                f"; to go on, repeat the command with --out {outcome.path} --resume"
                + " in place of --overwrite"
                * info["flags"]["overwrite"]
            )


def _tried(trials: list[dict[str, Any]]) -> str:
    lines = []
    for trial in trials:
        start = f" from {trial['from']:.3g}" if trial["from"] != trial["step"] else ""
        end = "diverged" if trial["objective"] is None else f"objective {trial['objective']:.9g}"
        lines.append(f"step {trial['step']:.3g}{start}, {counted(trial['epochs'], 'epoch')}: {end}")
    return f"\n{'':<11}".join(lines)


def _data(run: Assembly) -> str:
    schema, name = run.data.schema, run.settings.data.data
    text = f"{name}: {counted(run.data.total, 'row')}, {counted(schema.features, 'feature')}"
    if schema.label:
        text += f", label column {schema.label!r}"
    if isinstance(schema.classes, ManyClasses):
        text += f", {schema.outputs} classes ({listing(schema.classes.names, 4)})"
    elif schema.classes:
        text += f", class {schema.classes.positive!r} against {schema.classes.negative!r}"
    least, most = min(run.data.sizes), max(run.data.sizes)
    how = "own files" if is_per_rank(name) else run.settings.data.partition
    sizes = f"{least:,} to " * (least != most) + counted(most, "row")
    return f"{text}\n{'shards':<10} {sizes} each ({how})"


def _network(run: Assembly) -> str:
    network, settings = run.network, run.settings.network
    hosts = counted(len(set(network.hosts)), "host")
    where = f"on {hosts} ({network.library})" if network.library else "simulated in one process"
    period = network.schedule.period
    graphs = counted(period, "graph") if period else "redrawn every round"
    drops = f", drop rate {settings.drop_rate:g}" if settings.drop_rate else ""
    rounds = "t in epoch t" if run.rounds == "linear" else run.rounds
    return (
        f"{counted(network.size, 'agent')} {where}\n"
        f"{'schedule':<10} {settings.topology} ({graphs}{drops}); rounds: {rounds}"
    )


def _summary(info: dict[str, Any], weights: int) -> dict[str, str]:
    final, seconds, tol = info["final"], info["seconds"], info["flags"]["tol"]
    why = f"after {counted(final['epoch'], 'epoch')}"
    if tol:
        side = "below" if info["stopped"] == "tol" else "still above"
        why += f", with the residual {side} --tol {tol:g}"
    if gap := info["flags"]["gap"]:
        side = "within" if final["duality_gap"] <= gap else "still above"
        why += f", with a duality gap of {final['duality_gap']:.2g}, {side} --gap {gap:g}"
    rows = {
        "stopped": why,
        "objective": f"{final['objective']:.12g} (prox-gradient residual {final['residual']:.2g})",
        "consensus": f"{final['consensus']:.2g}",
        "non-zeros": f"{final['nonzeros']:,} of {weights:,}",
    }
    if scores := describe_scores(final, "test_"):
        rows["test"] = scores
    parts = ("compute", "exchange", "metrics") + ("checkpoints",) * bool(seconds["checkpoints"])
    split = ", ".join(f"{part} {seconds[part]:.2f}" for part in parts)
    rows["traffic"] = f"{counted(final['rounds'], 'round')}, {in_bytes(final['bytes_sent'])}"
    rows["traffic"] += f", and {in_bytes(info['monitoring_bytes'])} for monitoring"
    search = f"search {seconds['search']:.2f} s, " if seconds["search"] else ""
    rows["time"] = f"load {seconds['load']:.2f} s, {search}train {seconds['train']:.2f} s ({split})"
    if "modelled" in seconds:
        rows["modelled"] = f"train {seconds['modelled']:.3g} s on --link {info['flags']['link']}"
    return rows

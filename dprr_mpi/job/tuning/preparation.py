"""What is settled before the first epoch and may take trial runs: lam, and then the step."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from dprr_mpi.common.arrays import Array, Floats
from dprr_mpi.job.assembly import Assembly
from dprr_mpi.job.tuning.journal import Journal
from dprr_mpi.results import folder
from dprr_mpi.results.record import Record


def _save(
    describe: Callable[[], None],
    out: Path | None,
    kept: dict[str, dict[str, Array]],
    name: str | None,
) -> None:
    describe()
    if out and name:
        folder.save_arrays(out / folder.UNFINISHED_PATH, kept[name])


class Preparation:
    """Writes its choices and its trials into `info`, and skips what that already holds."""

    def __init__(
        self,
        run: Assembly,
        info: Record,
        journal: Journal,
        out: Path | None,
        describe: Callable[[], None],
    ) -> None:
        """`out` is the result folder if this process writes to it, and `describe` saves `info`."""
        self._run, self._info, self._journal = run, info, journal
        self._out, self._describe = out, describe
        journal.entries = info["search"]
        # Not a method: a cycle through the journal would keep the shards in memory after the run.
        journal.save = partial(_save, describe, out, journal.kept)

    def step(self, x: Floats, fallback: float | None) -> float:
        """Choose lam if that is left to do, and return the step. `fallback` spares a search."""
        run, info = self._run, self._info
        if run.settings.model.lam == "cv":
            lam = info["lam"] or self._choose_lam()
            run.model.problem.penalty = run.model.penalty_at(run.settings.model, lam)
        return info["step"] or run.plain_step(x) or fallback or self._searched_step(x)

    def _choose_lam(self) -> float:
        from dprr_mpi.job.tuning.cross_validation import cross_validate

        path, info = cross_validate(self._run, self._journal), self._info
        info["path"] = {k: path[k].tolist() for k in ("lam", "loss", "spread", "nonzeros")}
        info["lam"] = lam = float(path["lam"][path["loss"].argmin()])
        if self._out:
            folder.save_arrays(self._out / folder.PATH, path)
            self._describe()
            (self._out / folder.UNFINISHED_PATH).unlink(missing_ok=True)
        return lam

    def _searched_step(self, x: Floats) -> float:
        from dprr_mpi.job.tuning.step_search import StepSearch

        run = self._run
        run.method.x = x
        centre, epochs = run.method.auto_step(), run.settings.method.epochs
        new_method = partial(run.started, x, trial=True)
        return StepSearch(run.network, new_method, centre, epochs, self._journal).run()

"""What is settled before the first epoch and may take trial runs: lam, and then the step."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from dprr_mpi.common.arrays import Floats
from dprr_mpi.job.assembly import Assembly
from dprr_mpi.job.tuning.journal import Journal
from dprr_mpi.results import folder


class Preparation:
    """Writes its choices and its trials into `info`, which is run.json."""

    def __init__(
        self,
        run: Assembly,
        info: dict[str, Any],
        journal: Journal,
        out: Path | None,
        describe: Callable[[], None],
    ) -> None:
        """`out` is the result folder if this process writes to it, and `describe` saves `info`."""
        self._run, self._info, self._journal = run, info, journal
        self._out, self._describe = out, describe
        info["search"], journal.save = journal.entries, self._save

    def go_on_from(self, earlier: dict[str, Any], x: Floats) -> None:
        """`earlier` is the run.json of an earlier part of this run."""
        if earlier["agents"] == self._run.network.size:
            self._take_over(earlier)
        else:
            self._regroup_from(earlier, x)

    def _take_over(self, earlier: dict[str, Any]) -> None:
        self._journal.entries |= earlier.get("search", {})
        self._info |= {name: earlier[name] for name in ("lam", "path") if earlier.get(name)}
        self._info["step"] = self._info["step"] or earlier.get("step")  # a checkpoint's comes first
        if self._info["lam"] is None:
            file = self._out and self._out / folder.UNFINISHED_PATH
            kept = folder.read_arrays(file) if file and file.exists() else {}
            self._journal.kept["path"] = self._run.network.from_leader(kept)

    def _regroup_from(self, earlier: dict[str, Any], x: Floats) -> None:
        """Finished searches hold for another number of agents. Unfinished ones start again, and a
        step that comes from a formula is worked out anew."""
        if earlier.get("lam", 0) is None:
            if self._out:
                (self._out / folder.UNFINISHED_PATH).unlink(missing_ok=True)
            return
        self._take_over(earlier | {"step": None} | ({} if earlier["step"] else {"search": {}}))
        if self._run.settings.model.lam == "cv":
            self._run.use_lam(self._info["lam"])
        self._info["step"] = self._info["step"] or self._run.plain_step(x) or earlier["step"]

    def _save(self, kept: str | None) -> None:
        self._describe()
        if self._out and kept:
            folder.save_arrays(self._out / folder.UNFINISHED_PATH, self._journal.kept[kept])

    def step(self, x: Floats) -> float:
        """Choose lam if that is left to do, and return the step."""
        run, info = self._run, self._info
        if info["lam"] is None:
            self._choose_lam()
        if run.settings.model.lam == "cv":
            run.use_lam(info["lam"])
        return float(info["step"] or run.plain_step(x) or run.searched_step(x, self._journal))

    def _choose_lam(self) -> None:
        path = self._run.cross_validate(self._journal)
        self._info["path"] = {k: path[k].tolist() for k in ("lam", "loss", "spread", "nonzeros")}
        self._info["lam"] = float(path["lam"][path["loss"].argmin()])
        if self._out:
            folder.save_arrays(self._out / folder.PATH, path)
            self._describe()
            (self._out / folder.UNFINISHED_PATH).unlink(missing_ok=True)

"""Does the many runs of a study, each in a folder of its own, and skips those that are finished."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

from dprr_mpi.common.errors import InputError
from dprr_mpi.common.settings import ModelSettings, flag
from dprr_mpi.job.custom import Custom, parse
from dprr_mpi.job.running import Listener, run_job
from dprr_mpi.network.simulated import SimulatedNetwork
from dprr_mpi.results.folder import load_result
from dprr_mpi.results.result import Result
from dprr_mpi.studies import launch


def as_flags(settings: Mapping[str, Any]) -> list[str]:
    return [
        flag(name) if value is True else f"{flag(name)}={value}"
        for name, value in settings.items()
        if value is not None and value is not False
    ]


@dataclass(frozen=True)
class Runner:
    out: Path
    agents: int
    launcher: Sequence[str] | None  # None for the simulator
    say: Callable[[str], None]

    def result(self, name: str, settings: Mapping[str, Any], place: str) -> Result:
        """Return the run with these settings from the folder `name`, doing it first if need be.
        `place` says how far the study has come."""
        folder, start = self.out / name, perf_counter()
        self.say(f"[{place}] {name:<36} ")
        if result := self._finished(folder, settings):
            self.say("already complete\n")
            return result
        self._run(folder, settings)
        self.say(f"{perf_counter() - start:.1f} s\n")
        return load_result(folder)

    def _finished(self, folder: Path, settings: Mapping[str, Any]) -> Result | None:
        """A user's own class equals no stored flag, so it runs anew: its code may have changed."""
        try:
            result = load_result(folder)
        except InputError:
            return None
        info = result.info
        same = all(info["flags"].get(name) == value for name, value in settings.items())
        same_place = bool(info["mpi_library"]) == bool(self.launcher)
        return result if same and same_place and info["stopped"] == "epochs" else None

    def _run(self, folder: Path, settings: Mapping[str, Any]) -> None:
        given = {"penalty": ModelSettings.penalty, **settings, "out": folder, "overwrite": True}
        parsed, objects = parse(given)
        if not self.launcher:
            network = SimulatedNetwork(self.agents)
            run_job(network, parsed, Custom(**objects), Listener(), lambda: None, save=True)
        elif objects:
            raise InputError("a class of your own races in the simulator only")
        else:
            launch.launch(self.launcher, self.agents, as_flags(settings), folder)

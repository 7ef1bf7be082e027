"""What DPG-VR tells monitoring, and keeps in a checkpoint."""

from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import numpy as np

from dprr_mpi.common.arrays import Array
from dprr_mpi.common.state import State, merged
from dprr_mpi.methods.dpg_vr.anchor import Anchor
from dprr_mpi.methods.dpg_vr.newton import Newton
from dprr_mpi.methods.dpg_vr.working_set import Stage
from dprr_mpi.methods.insight import Insight, Report
from dprr_mpi.problem.linear import LinearProblem

if TYPE_CHECKING:
    from dprr_mpi.methods.dpg_vr.method import DpgVr


class VrInsight(Insight):
    _method: "DpgVr"

    @property
    def in_play(self) -> Array | slice:
        return self._method.in_play

    @property
    def is_finishing(self) -> bool:
        return self._method.newton.is_active

    def report(self) -> Report | None:
        method, anchor = self._method, self._method.anchor
        if not (method.is_agreed and method.problem.is_repeatable):
            return None
        estimate = anchor.gradient if method.began else None
        return Report(
            anchor.problem, anchor.x, anchor.losses, anchor.gradients, anchor.rows, estimate
        )

    def export(self, k: int) -> State:
        method, anchor, control = self._method, self._method.anchor, self._method.control
        numbers = {"began": method.began, "streak": method.streak, "objective": anchor.objective}
        others = {"gain": control.gain, "slope": control.slope, "newton": asdict(method.newton)}
        arrays: dict[str, Array] = {"anchor": anchor.x, "gradient": anchor.gradient}
        arrays |= {"offset": anchor.offsets[k], "s": method.s, "reached": method.reached}
        arrays |= {"reach": control.reach, "move": control.move}
        if method.stage:
            numbers["goal"] = method.stage.goal
            arrays["columns"] = method.stage.columns
        arrays = {f"own.{name}": array for name, array in arrays.items()}
        return merged([super().export(k), State({"method": numbers | others}, arrays)])

    def restore(self, states: list[State]) -> None:
        super().restore(states)
        method, numbers = self._method, states[0].numbers.get("method", {})
        arrays = {name.removeprefix("own."): array for name, array in states[0].arrays.items()}
        if not numbers.get("began"):
            # Format 1 kept another state. Its iterates are all that the method needs to go on.
            method.is_agreed = method.is_agreed and "began" in numbers
            return
        problem, control = method.problem, method.control
        if isinstance(problem, LinearProblem) and "columns" in arrays:
            columns = arrays["columns"]
            method.stage = Stage(columns, problem.entries_of(columns), numbers["goal"])
            problem = problem.restricted(columns)
        method.anchor = replace(
            Anchor.at(problem, arrays["anchor"], counted=False),
            offsets=np.array([state.arrays["own.offset"] for state in states]),
            gradient=arrays["gradient"],
            objective=numbers["objective"],
        )
        method.is_agreed, method.began, method.streak = True, numbers["began"], numbers["streak"]
        method.s, method.reached = arrays["s"], arrays["reached"]
        method.newton = Newton(**numbers["newton"])
        control.gain, control.slope = numbers["gain"], numbers["slope"]
        control.reach, control.move = arrays["reach"], arrays["move"]
        control.use(problem)

"""Things worth saying once, before a run or after it."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from dprr_mpi.assembly import Assembly

MANY_ROUNDS = 500_000


def advise(run: Assembly) -> list[str]:
    notes = [*run.data.notes, *(run.test.notes if run.test else ())]
    notes += filter(None, (_scale(run), _rounds(run), run.method.caveat(run.network.schedule)))
    if "{rank}" in run.settings.data.data and run.settings.data.partition != "shuffled":
        notes.append("--partition has no effect: each agent holds its own file")
    unused = run.settings.data.data.replace("{rank}", str(run.network.size))
    if unused != run.settings.data.data and Path(unused).exists():
        notes.append(f"{unused} is not used: there are only {run.network.size} agents")
    return notes


def unconverged(info: dict[str, Any]) -> str | None:
    """A heuristic: the residual has hardly fallen, or the run's average is far above its end."""
    final, method = info["final"], info["flags"]["method"]
    left = final["residual"] / (info["residual_at_zero"] or math.inf)
    falling = info["objective_at_x_avg"] - final["objective"] > 0.1 * abs(final["objective"])
    if info["stopped"] != "epochs" or left < 1e-4 or (left < 0.1 and not falling):
        return None
    remedies = ["more --epochs", *["--method dpg-vr"] * (method != "dpg-vr")]
    remedies += ["--scale"] * (not info["flags"]["scale"])
    return f"the run seems to have ended well short of the optimum; try {' or '.join(remedies)}"


def _scale(run: Assembly) -> str | None:
    problem = run.method.problem
    sizes = np.sqrt(problem.curvature.diagonal[: problem.features] / problem.loss.smoothness)
    used = np.sort(sizes[sizes > 0])
    if run.settings.data.scale or not len(used):
        return None
    typical, largest = used[(len(used) - 1) // 2], used[-1]
    if 1e-3 < largest < 1e3 and largest < max(10, 20 * typical):
        return None
    name = run.data.schema.feature_names()[int(sizes.argmax())]
    return (
        f"the features are badly scaled: feature {name} has a root mean square of {largest:.3g} "
        f"(the median feature: {typical:.3g}). Training may be slow or poor; pass --scale"
    )


def _rounds(run: Assembly) -> str | None:
    epochs = run.settings.method.epochs
    rounds = epochs * (epochs + 1) // 2
    if run.rounds != "linear" or rounds < MANY_ROUNDS or run.network.size == 1:
        return None
    return (
        f"t rounds in epoch t add up to {rounds:,}; --rounds tol:1e-12 gives the same answer with "
        "fewer, and far fewer with --topology finite-time"
    )

"""Times solvers side by side, each at the loosest tolerance that reaches a goal."""

from collections.abc import Callable, Iterator
from statistics import median
from typing import Any

from common import alternate, row

TOLERANCES = [10 ** (-k / 3) for k in range(3, 37)]
PATIENCE = 5.0  # seconds

Solver = Callable[[float], tuple[float, Any]]  # from a tolerance to seconds and weights


def _loosest(solver: Solver, is_good: Callable[[Any], bool]) -> Callable[[], float]:
    """Tightens the tolerance, which also warms the solver up. One that is still short after
    PATIENCE keeps that time, which flatters it."""
    for decade in range(0, len(TOLERANCES), 3):
        seconds, x = solver(TOLERANCES[decade])
        if is_good(x):
            between = TOLERANCES[max(decade - 2, 0) : decade]
            tol = next((tol for tol in between if is_good(solver(tol)[1])), TOLERANCES[decade])
            return lambda: solver(tol)[0]
        if seconds > PATIENCE:
            return lambda seconds=seconds: seconds
    raise AssertionError("no tolerance reaches the goal")


def race(
    name: str,
    ours: Solver,
    peers: dict[str, Solver],
    is_good: Callable[[Any], bool],
    target: str,
    repeats: int = 7,
) -> Iterator[str]:
    """`target` holds for the fastest peer."""
    solvers = (_loosest(solver, is_good) for solver in (ours, *peers.values()))
    our_times, *theirs = alternate(repeats, *solvers)
    fastest = min(theirs, key=median)
    for peer, times in zip(peers, theirs, strict=True):
        title = f"To 1e-6 on {name}: {peer} / `dpg-vr`"
        yield row(title, times, our_times, "ms", target if times is fastest else "")

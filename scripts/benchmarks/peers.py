"""Times solvers side by side, each at the loosest tolerance that reaches a goal."""

from collections.abc import Callable, Iterator
from statistics import median
from typing import Any

from common import alternate, row

TOLERANCES = [10 ** (-k / 3) for k in range(3, 37)]

Solver = Callable[[float], tuple[float, Any]]  # from a tolerance to seconds and weights


def _loosest(solver: Solver, is_good: Callable[[Any], bool]) -> Callable[[], float]:
    """Bisects the tolerances, which also warms the solver up."""
    low, high = 0, len(TOLERANCES)
    while low < high:
        middle = (2 * low + high) // 3  # tight tolerances are slow to try
        low, high = (low, middle) if is_good(solver(TOLERANCES[middle])[1]) else (middle + 1, high)
    return lambda: solver(TOLERANCES[low])[0]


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

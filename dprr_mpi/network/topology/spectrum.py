"""The ends of a fixed undirected graph's spectrum.

Each rank works them out alone, so LAPACK is ruled out: its last bits could differ between hosts.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from dprr_mpi.common.arrays import inner
from dprr_mpi.kernels import draws
from dprr_mpi.kernels.mixing import Mixer
from dprr_mpi.network.topology.graphs import Graphs

FIRST_STEPS, BISECTIONS = 64, 54
EXHAUSTED = 1e-12  # a Lanczos vector this short is rounding: all eigenvalues have been met
# Lanczos' estimates come from inside. They count as settled once twice the steps move them by less
# than the first share of the spectral gap, and are then moved out by the second.
SETTLED, MARGIN = 1e-4, 1e-3

Row = tuple[float, float]  # of a tridiagonal matrix: the diagonal entry, and the one to its left


class Spectrum(NamedTuple):
    """Bounds on all eigenvalues but the 1 that belongs to agreement."""

    lowest: float
    highest: float


def find_spectrum(graph: Graphs) -> Spectrum:
    if graph.agents == 1:
        return Spectrum(0.0, 0.0)
    steps = _lanczos(graph)
    rows = list(islice(steps, FIRST_STEPS))
    low, high = _ends(rows)
    while more := list(islice(steps, len(rows))):
        rows += more
        before, (low, high) = Spectrum(low, high), _ends(rows)
        if max(before.lowest - low, high - before.highest) <= SETTLED * max(1 - high, EXHAUSTED):
            break
    margin = MARGIN * min(high - low, 1 - high)
    return Spectrum(low - margin, high + margin)


def _lanczos(graph: Graphs) -> Iterator[Row]:
    """Yield a tridiagonal matrix whose extreme eigenvalues approach those of the graph."""
    mixer = Mixer(graph)
    rest = draws.uniform(draws.key(b"spectrum"), np.arange(graph.agents)).reshape(-1, 1)
    rest -= rest.mean()
    vector, last, left = rest / math.sqrt(inner(rest, rest)), np.zeros_like(rest), 0.0
    while True:
        rest = vector.copy()
        mixer.mix(rest, 0, 1)
        diagonal = inner(rest, vector)
        yield diagonal, left
        rest -= diagonal * vector + left * last
        rest -= rest.mean()  # or rounding would bring the eigenvalue 1 back
        left = math.sqrt(inner(rest, rest))
        if left < EXHAUSTED:
            return
        vector, last = rest / left, vector


def _ends(rows: list[Row]) -> Spectrum:
    return Spectrum(_eigenvalue(rows, 1), _eigenvalue(rows, len(rows)))


def _eigenvalue(rows: list[Row], k: int) -> float:
    """The kth lowest, by bisection: each eigenvalue below a shift gives one negative pivot."""
    low, high = -1.0, 1.0
    for _ in range(BISECTIONS):
        shift, pivot, below = (low + high) / 2, 1.0, 0
        for diagonal, left in rows:
            pivot = (diagonal - shift - left * left / pivot) or 1e-300
            below += pivot < 0
        low, high = (low, shift) if below >= k else (shift, high)
    return low

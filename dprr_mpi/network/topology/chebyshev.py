"""Accelerated gossip: --rounds chebyshev:EPS."""

from collections.abc import Callable, Iterator
from itertools import islice

from dprr_mpi.common.arrays import Floats
from dprr_mpi.common.errors import InputError
from dprr_mpi.network.topology.spectrum import Spectrum


class Chebyshev:
    """k rounds apply a polynomial of degree k in the graph's matrix W. Plain gossip applies W^k.
    Of all that keep the mean, Chebyshev's is the smallest on the rest of the spectrum, and its
    recurrence costs an agent one more vector and no more messages.

    It takes as many rounds as shrink any disagreement by `tolerance`.
    """

    def __init__(self, spectrum: Spectrum, tolerance: float, most_rounds: int) -> None:
        self.tolerance, self.most_rounds = tolerance, most_rounds
        # (W - centre) / (1 - centre) keeps the mean, and has its other eigenvalues within +-radius.
        self._centre = (spectrum.highest + spectrum.lowest) / 2
        self._radius = (spectrum.highest - self._centre) / (1 - self._centre)
        self.rounds = self._count()

    def _factors(self) -> Iterator[float]:
        """How far each round from the second on overshoots."""
        factor = 2.0
        while True:
            factor = 1 / (1 - self._radius * self._radius * factor / 4)
            yield factor

    def _count(self) -> int:
        left = self._radius  # of a disagreement: 1 / T_k(1 / radius) after k rounds
        for rounds, factor in enumerate(islice(self._factors(), self.most_rounds), 1):
            if left <= self.tolerance:
                return rounds
            left *= self._radius * factor / 2
        raise InputError(
            f"--rounds chebyshev:{self.tolerance:g}: this graph needs more than "
            f"{self.most_rounds:,} rounds for that; use a better connected one"
        )

    def mix(self, x: Floats, one_round: Callable[[Floats], None]) -> None:
        """Work in place, as `one_round` does."""
        last = None
        factors = self._factors()
        for _ in range(self.rounds):
            before = x.copy()
            one_round(x)
            # Written as changes, which vanish where the agents agree, so that the mean stays put.
            x += self._centre / (1 - self._centre) * (x - before)
            if last is not None:
                x += (next(factors) - 1) * (x - last)
            last = before

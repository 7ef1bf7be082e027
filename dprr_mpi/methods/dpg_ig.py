"""DPG-IG: DPG-RR with the first epoch's permutation reused."""

from collections.abc import Iterator

from dprr_mpi.arrays import Order
from dprr_mpi.methods.dpg_rr import DpgRr


class DpgIg(DpgRr):
    def orders(self, t: int) -> Iterator[Order]:
        return self.permutations(1)

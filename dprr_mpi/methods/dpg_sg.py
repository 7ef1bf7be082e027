"""DPG-SG: DPG-RR with rows drawn with replacement."""

from collections.abc import Iterator

from dprr_mpi.arrays import Order
from dprr_mpi.methods.dpg_rr import DpgRr


class DpgSg(DpgRr):
    def orders(self, t: int) -> Iterator[Order]:
        return self.samples(t)

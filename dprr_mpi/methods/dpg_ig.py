"""DPG-IG: DPG-RR with the first epoch's permutation reused."""

from collections.abc import Iterator

from dprr_mpi.common.arrays import Order
from dprr_mpi.methods.dpg_rr import DpgRr


class DpgIg(DpgRr):
    """DPG-RR with the rows in the same order in every epoch.

    The update and the step are DPG-RR's. Its paper has this method as a baseline, and proves no
    bound for it.
    """

    def orders(self, t: int) -> Iterator[Order]:
        return self.permutations(1)

"""DPG-SG: DPG-RR with rows drawn with replacement."""

from collections.abc import Iterator

from dprr_mpi.common.arrays import Order
from dprr_mpi.methods.dpg_rr import DpgRr


class DpgSg(DpgRr):
    """DPG-RR with rows drawn with replacement.

    In each epoch an agent draws as many rows as it has. The update and the step are DPG-RR's. Its
    paper has this method as a baseline, and proves no bound for it.
    """

    def orders(self, t: int) -> Iterator[Order]:
        return self.samples(t)

from dprr_mpi.arrays import Floats, Order
from dprr_mpi.data.rows import Rows

class ShardKernel:
    def __init__(
        self, rows: Rows, y: Floats, loss: object, kind: str | None, delta: float
    ) -> None: ...
    def sweep(self, x: Floats, order: Order, step: float, batch: int) -> None: ...
    def corrected_sweep(
        self,
        move: Floats,
        drift: Floats,
        scale: Floats,
        order: Order,
        step: float,
        batch: int,
        anchor: Floats,
        squares: Floats,
    ) -> None: ...
    def evaluate(
        self, x: Floats, gradient: Floats | None = None, anchor: Floats | None = None
    ) -> float: ...
    def margins(self, x: Floats) -> Floats: ...
    def row_squares(self, scale: Floats) -> Floats: ...
    def column_squares(self) -> Floats: ...
    def gram_product(self, x: Floats, picks: Order) -> Floats: ...

def add_sampled_gradients(
    shards: list[ShardKernel],
    x: Floats,
    picks: Order,
    weight: float,
    out: Floats,
    table: Floats | None = None,
    mean: Floats | None = None,
) -> None: ...

from dprr_mpi.common.arrays import Floats

class Quadratic:
    def __init__(
        self, h: Floats, slope: Floats, x: Floats, l1: Floats, lower: Floats, upper: Floats
    ) -> None: ...
    def minimise(self) -> Floats: ...

"""The optimisation methods, one short file each. Their docstrings use these symbols:

| Symbol | Meaning |
| --- | --- |
| m, N, T | the numbers of agents, rows and epochs |
| x_j, f_j | agent j's iterate, and m/N times the sum of its rows' terms |
| phi | the penalty |
| L | the largest smoothness of the f_j |
| gamma, gamma_t | the step, and the step in epoch t after its decay |
| A, mix | one round's matrix of weights, and an exchange of `--rounds` rounds |
| X, G(X) | a row for each agent: its iterate, and grad f_j there |
| W, w | an exchange as a matrix, and its lowest eigenvalue (or 0 if that is lower) |
| P | the prox of gamma phi, row by row |
| U | the dual variable, which starts at 0 and has a row for each agent |
"""

from dprr_mpi.common.catalogue import find
from dprr_mpi.methods.admm import Admm
from dprr_mpi.methods.base import Method
from dprr_mpi.methods.d_rr import DRr
from dprr_mpi.methods.dgm import Dgm
from dprr_mpi.methods.dpg_ig import DpgIg
from dprr_mpi.methods.dpg_rr import DpgRr
from dprr_mpi.methods.dpg_sg import DpgSg
from dprr_mpi.methods.dpg_vr import DpgVr
from dprr_mpi.methods.dsgd import Dsgd
from dprr_mpi.methods.gt_saga import GtSaga
from dprr_mpi.methods.needs import EXACT_SUMS
from dprr_mpi.methods.next import Next
from dprr_mpi.methods.nids import Nids
from dprr_mpi.methods.pg_extra import PgExtra
from dprr_mpi.methods.prox_g import ProxG

METHODS: dict[str, type[Method]] = {
    "dpg-rr": DpgRr,
    "dpg-vr": DpgVr,
    "dpg-sg": DpgSg,
    "dpg-ig": DpgIg,
    "prox-g": ProxG,
    "dgm": Dgm,
    "next": Next,
    "dsgd": Dsgd,
    "gt-saga": GtSaga,
    "d-rr": DRr,
    "pg-extra": PgExtra,
    "nids": Nids,
    "admm": Admm,
}


def find_method(name: str) -> type[Method]:
    return find(METHODS, name, "--method")


def is_solver(name: str) -> bool:
    """Whether the method of this name always has exact sums, and so can take Newton's steps."""
    return name in METHODS and EXACT_SUMS in METHODS[name].needs

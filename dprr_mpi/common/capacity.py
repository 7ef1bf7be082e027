"""Refuses work that cannot fit in this host's memory, before it fills it."""

import os
import resource

from dprr_mpi.common.errors import InputError
from dprr_mpi.common.wording import in_bytes


def check_memory(least_bytes: float, what: str, remedy: str) -> None:
    room = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit != resource.RLIM_INFINITY:
        room = min(room, limit)
    if least_bytes > room:
        raise InputError(
            f"{what} would take over {in_bytes(least_bytes)} of memory, but this process can have "
            f"{in_bytes(room)}; {remedy}"
        )

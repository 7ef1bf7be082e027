"""Measures the links between a job's ranks, with the rounds that training uses."""

from itertools import groupby
from statistics import median
from time import perf_counter

import numpy as np

from dprr_mpi.common.links import Link, Links
from dprr_mpi.network.base import Network
from dprr_mpi.network.topology.graphs import Graphs
from dprr_mpi.network.topology.schedule import Periodic

MOST_HOSTS = 8
BATCHES, BATCH_SECONDS, FEWEST_ROUNDS = 5, 0.1, 4
WIDTHS = [4**k for k in range(6, 11)]  # of the long messages, tried in turn
LONG_SECONDS, LONG_LATENCIES = 0.02, 8  # what a long message must take, for its rate to show


def _timed(network: Network, width: int, rounds: int) -> float:
    """Return rank 0's seconds for one round."""
    x = np.ones((1, width))
    network.mix(x, 2)  # connects, and brings the two ranks into step
    start = perf_counter()
    network.mix(x, rounds)
    return network.from_leader((perf_counter() - start) / rounds)


def _round_seconds(network: Network, width: int, guess: float) -> float:
    rounds = 2 * max(FEWEST_ROUNDS // 2, int(BATCH_SECONDS / guess / 2))
    return median(_timed(network, width, rounds) for _ in range(BATCHES))


def measure_link(network: Network, peer: int) -> Link:
    """Between rank 0 and `peer`. All ranks call it, and the others wait."""
    network.schedule = Periodic(Graphs.from_lists(network.size, [[(0, peer)]]))
    latency = _round_seconds(network, 1, _timed(network, 1, FEWEST_ROUNDS))
    for width in WIDTHS:
        guess = _timed(network, width, 2)
        if guess > max(LONG_SECONDS, LONG_LATENCIES * latency):
            break
    seconds = _round_seconds(network, width, guess)
    return Link(latency, 8 * width / max(seconds - latency, seconds / 10))


def peers(hosts: list[str]) -> list[int]:
    """Another rank on rank 0's host, if there is one, and then a rank of some other hosts each."""
    first = {host: hosts.index(host) for host in hosts}
    others = sorted(first.values())[1:]
    near = [rank for rank, host in enumerate(hosts) if host == hosts[0]][1:2]
    return near + others[:: len(others) // MOST_HOSTS + 1]


def is_regular(hosts: list[str]) -> bool:
    """Whether ranks fill equal hosts in order, which is what --link describes."""
    runs = [len(list(ranks)) for _, ranks in groupby(hosts)]
    return len(runs) == len(set(hosts)) and len(set(runs[:-1])) <= 1 and runs[-1] <= runs[0]


def as_links(hosts: list[str], found: dict[int, Link]) -> Links:
    """The slowest link between hosts stands for all, since rounds wait for it."""
    near = [link for rank, link in found.items() if hosts[rank] == hosts[0]]
    far = [link for rank, link in found.items() if hosts[rank] != hosts[0]] or near
    between = Link(max(link.latency for link in far), min(link.rate for link in far))
    per_host = hosts.count(hosts[0]) if far is not near and is_regular(hosts) else 1
    return Links(between, per_host, near[0] if per_host > 1 else between)

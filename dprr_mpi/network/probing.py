"""Measures the links between a job's ranks, with the rounds that training uses."""

from itertools import groupby
from time import perf_counter

import numpy as np

from dprr_mpi.common.links import Link, Links
from dprr_mpi.network.base import Network
from dprr_mpi.network.topology.graphs import Graphs
from dprr_mpi.network.topology.schedule import Periodic

MOST_HOSTS = 8
LAPS, LAP_SECONDS, FIRST_LAPS = 20, 0.02, 3
WIDTHS = [4**k for k in range(6, 11)]  # of the long messages, tried in turn
LONG_SECONDS, LONG_LATENCIES = 0.02, 8  # what a long message must take, for its rate to show


def _laps(network: Network, width: int, laps: int, pairs: int = 1) -> list[float]:
    """Return rank 0's seconds for a round in each lap, the quickest first. A lap is pairs of
    rounds: one round may find its message waiting, but two take a whole trip there and back."""
    x, seconds = np.ones((1, width)), []
    network.mix(x, 2)  # connects, and brings the two ranks into step
    for _ in range(laps):
        start = perf_counter()
        network.mix(x, 2 * pairs)
        seconds.append((perf_counter() - start) / (2 * pairs))
    return network.from_leader(sorted(seconds))


def _many_laps(network: Network, width: int, guess: float) -> list[float]:
    return _laps(network, width, LAPS, max(1, int(LAP_SECONDS / guess / 2)))


def measure_link(network: Network, peer: int) -> Link:
    """Between rank 0 and `peer`. All ranks call it, and the others wait.

    A busy core only ever adds time, so the laps are short and the quick ones count. The rate is a
    limit, which the quickest shows. Latency varies by itself, and is the lower quartile.
    """
    network.schedule = Periodic(Graphs.from_lists(network.size, [[(0, peer)]]))
    short = _many_laps(network, 1, _laps(network, 1, FIRST_LAPS)[0])
    for width in WIDTHS:
        guess = _laps(network, width, FIRST_LAPS)[0]
        if guess > max(LONG_SECONDS, LONG_LATENCIES * short[0]):
            break
    long = min(guess, _many_laps(network, width, guess)[0])
    return Link(short[LAPS // 4], 8 * width / max(long - short[0], long / 10))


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

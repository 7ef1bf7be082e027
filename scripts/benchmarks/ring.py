"""ring.py ours|disropt WIDTH ROUNDS: as ring.c, on this project's network or DISROPT's."""

import sys
from collections.abc import Callable
from time import perf_counter

import numpy as np

from dprr_mpi.network import world
from dprr_mpi.network.launcher import load_mpi
from dprr_mpi.network.topology.catalogue import make_schedule

version, width, rounds = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
network = world.start(600)
network.open()
network.schedule = make_schedule("ring", network.size)
rank = network.agents.start
x = np.full((1, width), rank + 1.0)


def disropt() -> Callable[[int], object]:
    from disropt.agents import Agent
    from disropt.algorithms import Consensus

    weights = network.schedule.sample.matrix(0)[rank]
    peers = [int(peer) for peer in np.flatnonzero(weights) if peer != rank]
    agent = Agent(in_neighbors=peers, out_neighbors=peers, in_weights=weights.tolist())
    return Consensus(agent, x.T).run


mix = disropt() if version == "disropt" else lambda count: network.mix(x, count)
mix(rounds // 10)
load_mpi().COMM_WORLD.Barrier()
start = perf_counter()
mix(rounds)
load_mpi().COMM_WORLD.Barrier()
if rank == 0:
    print((perf_counter() - start) / rounds)
network.close()
world.finish()

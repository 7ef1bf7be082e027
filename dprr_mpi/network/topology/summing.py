"""The tree along which set-up and metrics reach all agents. Methods never use it."""

import numpy as np

from dprr_mpi.network.topology.graphs import Graphs

FAN_OUT = 16


def parent(agent: int) -> int:
    return (agent - 1) // FAN_OUT


def children(agent: int, m: int) -> range:
    return range(min(FAN_OUT * agent + 1, m), min(FAN_OUT * (agent + 1) + 1, m))


def summing_graphs(m: int) -> Graphs:
    """Rounds that leave every agent with the sum: parents add their children, level by level, and
    the total is handed back down. As rounds, a sum has the same bits on both networks."""
    depths = [0]
    for agent in range(1, m):
        depths.append(depths[parent(agent)] + 1)
    levels, depth = max(1, depths[-1]), np.array(depths[1:], np.int64)
    child = np.arange(1, m)
    above = (child - 1) // FAN_OUT
    up, down = levels - depth, levels + depth - 1
    arcs = (np.concatenate(pair) for pair in ((up, down), (above, child), (child, above)))
    graph, target, source = arcs
    graphs = Graphs.from_arcs(m, 2 * levels, graph, target, source, np.ones(len(graph)))
    graphs.own[:levels] = 1
    return graphs

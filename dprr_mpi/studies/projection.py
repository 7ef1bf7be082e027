"""A model of training time, from measured unit costs, for sizes that cannot be run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from dprr_mpi.methods import METHODS
from dprr_mpi.methods.stochastic import StochasticMethod
from dprr_mpi.results.folder import read_info
from dprr_mpi.studies.launch import launch
from dprr_mpi.studies.timing import Pair
from dprr_mpi.topology.catalogue import make_schedule
from dprr_mpi.topology.rounds import make_rule

PROBE_EPOCHS, PROBE_AGENTS, PROBE_REPEATS, PROBE_BYTES = 20, 16, 3, 2**26


@dataclass(frozen=True)
class Costs:
    """In seconds."""

    row: float  # one row's share of an epoch, metrics included
    message: float  # between two ranks
    byte: float
    rank_epoch: float  # what an epoch costs a rank with no rows
    simulated_message: float
    simulated_agent_epoch: float


@dataclass(frozen=True)
class Traffic:
    """Over a whole run."""

    rounds: float
    messages: float
    serial_messages: float  # those that the busiest agent of each round receives


def _probe(
    words: Sequence[str] | None, agents: int, width: int, every: int, out: Path
) -> tuple[float, float]:
    """Train on one row per agent, on a ring. Return the seconds per message and per epoch."""
    data = out / "probe.libsvm"
    data.write_text("".join(f"{j % 2} {width}:1\n" for j in range(agents)))
    rounds = min(500, max(2, PROBE_BYTES // (8 * width * PROBE_EPOCHS)))
    flags = f"--topology ring --step 0.1 --epochs {PROBE_EPOCHS} --rounds {rounds}".split()
    flags += ["--data", str(data), "--metrics-every", str(every), "--max-features", str(width)]
    times = []
    for _ in range(PROBE_REPEATS):
        launch(words, agents, flags, out / "probe")
        times.append(read_info(out / "probe")["seconds"])
    exchange = median(seconds["exchange"] for seconds in times)
    local = median(seconds["compute"] + seconds["metrics"] for seconds in times)
    return exchange / (rounds * PROBE_EPOCHS), local / PROBE_EPOCHS


def measure_costs(words: Sequence[str], pairs: Sequence[Pair], out: Path) -> Costs:
    """Two ranks exchange short and long vectors; the simulator mixes vectors of the run's width."""
    info = pairs[0].simulator.info
    width, every = info["features"], info["flags"]["metrics_every"]
    other = 32_768 if width < 4096 else 128
    round_time, rank_epoch = _probe(words, 2, width, every, out)
    byte = max(0.0, (_probe(words, 2, other, every, out)[0] - round_time) / (8 * (other - width)))
    mixed, local = (cost / PROBE_AGENTS for cost in _probe(None, PROBE_AGENTS, width, every, out))
    epochs = [
        ((times["compute"] + times["metrics"]) / info["final"]["epoch"], pair.agents)
        for pair in pairs
        for times in pair.simulator.repeats
    ]
    row = median(max(epoch - agents * local, epoch / 10) for epoch, agents in epochs) / info["rows"]
    return Costs(row, max(0.0, round_time - 8 * width * byte), byte, rank_epoch, mixed / 2, local)


class Model:
    """Scales the traffic of one measured run to other numbers of agents and rows."""

    def __init__(self, costs: Costs, info: dict[str, Any]) -> None:
        self.costs, self.rows, self._info = costs, info["rows"], info
        self._epochs: int = info["final"]["epoch"]
        self._shape = cache(self._schedule_shape)
        measured = self.traffic(info["agents"], self.rows).messages
        self._bytes: float = (
            info["final"]["bytes_sent"] / measured if measured else 8 * info["features"]
        )

    def _schedule_shape(self, m: int) -> tuple[float, float, float]:
        """Rounds per exchange, and a round's messages: in all, and into its busiest agent."""
        flags = self._info["flags"]
        schedule = make_schedule(flags["topology"], m, flags["seed"], flags["drop_rate"])
        graphs = schedule.sample
        degrees = np.bincount(graphs.graph * m + graphs.target, minlength=graphs.own.size)
        rounds = make_rule(flags["rounds"], schedule)((self._epochs + 1) // 2, 0)
        busiest = float(degrees.reshape(-1, m).max(axis=1).mean())
        return rounds, len(graphs.weight) / graphs.count, busiest

    def traffic(self, m: int, rows: float) -> Traffic:
        per_exchange, messages, busiest = self._shape(m)
        known = self._info["agents"]
        exchanges = self._info["final"]["rounds"] / max(1, self._shape(known)[0]) or self._epochs
        if issubclass(METHODS[self._info["flags"]["method"]], StochasticMethod):
            exchanges *= (rows / m) / (self.rows / known)
        rounds = exchanges * per_exchange
        return Traffic(rounds, rounds * messages, rounds * busiest)

    def simulator(self, m: int, rows: float) -> float:
        costs = self.costs
        vectors: float = self._bytes / (8 * self._info["features"])
        local = self._epochs * (rows * costs.row + m * costs.simulated_agent_epoch)
        return local + self.traffic(m, rows).messages * vectors * costs.simulated_message

    def mpi(self, m: int, rows: float, ranks_per_core: float = 1.0) -> float:
        costs = self.costs
        local = self._epochs * (rows / m * costs.row + costs.rank_epoch)
        exchange = self.traffic(m, rows).serial_messages * (
            costs.message + self._bytes * costs.byte
        )
        return (local + exchange) * ranks_per_core

    def break_even(self, m: int, handicap: float = 0.0) -> float:
        """The rows from which MPI, with a core per rank and `handicap` more seconds, is faster."""
        lead = [self.simulator(m, rows) - self.mpi(m, rows) - handicap for rows in (0, self.rows)]
        gain = (lead[1] - lead[0]) / self.rows
        return max(float(m), -lead[0] / gain) if gain > 0 else math.inf

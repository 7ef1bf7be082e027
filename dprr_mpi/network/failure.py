"""After a failure on any rank, all ranks that still answer agree on one account of it."""

from collections.abc import Callable
from time import monotonic, sleep
from typing import NamedTuple

from mpi4py import MPI

from dprr_mpi.common.errors import DprrError, RankError, StallError
from dprr_mpi.kernels.exchange import LostContactError
from dprr_mpi.network.channel import GROUP_TAG, Channel, HaltedError, Wait

ROLL_CALL_SECONDS = 2.0

# MPI may still read the buffers of requests that never finished.
_UNFINISHED: list[object] = []


class _Statement(NamedTuple):
    error: DprrError | None
    stalled: bool
    what: str
    peers: list[int]


class Verdict(NamedTuple):
    error: DprrError
    own: bool  # whether this rank had an exception of its own
    reported: bool  # whether it was this rank's turn to report
    clean: bool  # whether all ranks took part, so that MPI can be used or finalised


def settle(
    channel: Channel,
    error: BaseException,
    hosts: list[str],
    patience: float,
    report: Callable[[DprrError], object],
) -> Verdict:
    """Call on each rank as it leaves a run by `error`. Ranks that are computing get `patience`
    seconds to notice. `report` is called on one rank."""
    wait = channel.interrupted or Wait("")
    pending = [peer for request, peer in wait.receives + wait.sends if not request.Test()]
    stalled = isinstance(error, StallError)
    own = None if stalled or isinstance(error, HaltedError) else _portable(error, channel, hosts)
    channel.announce("halt", _Statement(own, stalled, wait.what, pending + wait.peers))

    heard: dict[int, _Statement] = channel.notices["halt"]
    start = monotonic()
    while len(heard) < channel.size:
        failed = any(statement.error for statement in heard.values())
        if monotonic() - start > (patience if failed else ROLL_CALL_SECONDS):
            break
        sleep(0.002)
        channel.collect_notices()
    errors = (heard[rank].error for rank in sorted(heard))
    cause = next(filter(None, errors), None) or _stall(channel, heard, hosts)
    # Before draining: a rank that gave up sooner does not drain, and will abort.
    if reported := channel.rank == min(heard) and not _already_reported(channel):
        report(cause)
        if len(heard) < channel.size:
            channel.announce("reported", None)
    clean = len(heard) == channel.size and _drain(channel, wait)
    if not clean:
        _UNFINISHED.extend([wait, channel, error])
    return Verdict(cause, own is not None, reported, clean)


def _already_reported(channel: Channel) -> bool:
    """A frozen rank may wake after the others' verdict: Open MPI sends SIGCONT before it kills."""
    for _ in range(10):
        sleep(0.002)
        channel.collect_notices()
    return bool(channel.notices["reported"])


def _portable(error: BaseException, channel: Channel, hosts: list[str]) -> DprrError:
    rank = _name(channel.rank, hosts)
    if isinstance(error, DprrError):
        return type(error)(f"{error} ({rank})" if channel.rank else str(error))
    if isinstance(error, MPI.Exception | LostContactError):
        cause = str(error).strip().rpartition("\n")[2]  # MPICH lists its calls, the innermost last
        return RankError(f"MPI failed on {rank}, as it does when another rank is killed: {cause}")
    import traceback

    result = RankError(f"{rank} failed: {type(error).__name__}: {error}")
    result.add_note("".join(traceback.format_exception(error)).rstrip())
    return result


def _name(rank: int, hosts: list[str]) -> str:
    return f"rank {rank} on {hosts[rank]}" if hosts else f"rank {rank}"


def _stall(channel: Channel, heard: dict[int, _Statement], hosts: list[str]) -> StallError:
    """Most waiting ranks wait for one that waits itself, so prefer one whose peer is silent."""
    waits = [(rank, peer) for rank in sorted(heard) for peer in heard[rank].peers]
    if not waits:
        return StallError(f"the ranks stalled for {channel.stall_timeout:g} s (--stall-timeout)")
    rank, peer = min(waits, key=lambda pair: (pair[1] in heard, not heard[pair[0]].stalled))
    silent = [str(other) for other in range(channel.size) if other not in heard]
    others = f" Ranks that do not answer: {', '.join(silent[:12])}." if len(silent) > 1 else ""
    return StallError(
        f"stalled for {channel.stall_timeout:g} s: rank {rank} waited for {_name(peer, hosts)} "
        f"{heard[rank].what}. That rank is frozen or cut off, or needs a longer "
        f"--stall-timeout.{others}"
    )


def _drain(channel: Channel, wait: Wait) -> bool:
    """Cancel receives and swallow what is under way, until no rank has a request open."""
    for request, _ in wait.receives:
        if request:
            request.Cancel()
    requests = [request for request, _ in wait.receives + wait.sends] + channel.sent
    requests += channel.arriving
    status, barrier, deadline = MPI.Status(), None, monotonic() + 5 * ROLL_CALL_SECONDS
    while monotonic() < deadline:
        while message := channel.comm.Improbe(MPI.ANY_SOURCE, MPI.ANY_TAG, status):
            # Rounds have the lower tags, and their bytes may be too many to count.
            unit = MPI.DOUBLE if status.tag < GROUP_TAG else MPI.BYTE
            requests.append(message.Irecv([bytearray(status.Get_count(unit) * unit.size), unit]))
        if MPI.Request.Testall(requests):
            if barrier is None:
                barrier = channel.comm.Ibarrier()
            elif barrier.Test():
                return True
        sleep(0.001)
    _UNFINISHED.append(requests)
    return False

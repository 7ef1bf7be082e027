"""Writing files so that a crash leaves the old one or the new one, and locking them.

flock is of no use here: it is local to a node on GPFS, and may be absent on Lustre. Instead each
draft and each claim to a lock is a file of its own, whose name says which process made it.
"""

import os
import re
import stat
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from dprr_mpi.common.errors import DprrError
from dprr_mpi.kernels.heartbeat import Heartbeat

BEAT_SECONDS = 1.0  # how often a lock's holder touches its claim
LAPSE_SECONDS = 8.0  # another host's claim ends after so long without a touch
DRAFT_SECONDS = 3600.0  # and its draft is given up after so long without a write

_MARK = r"\.([0-9a-f]{8})-(\d+)-(\d+)-[0-9a-f]{8}"  # machine, pid, its start, a random part

_held: set[Path] = set()  # this process's claims


def check_lock(path: Path) -> None:
    """Refuse to write below a folder whose lock this process has lost, as it does by being
    suspended for longer than LAPSE_SECONDS."""
    for claim in list(_held):
        try:
            os.close(os.open(claim, os.O_RDONLY))  # opening makes NFS ask its server
        except FileNotFoundError:
            if claim.parent.resolve() in path.resolve().parents:
                raise DprrError(
                    f"cannot write {path}: this run has lost its lock on {claim.parent}, which "
                    "another run has taken over or someone has removed"
                ) from None


def _machine() -> str:
    """Equal for processes that can see each other in /proc."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        view = f"{boot} {Path('/proc/self/ns/pid').readlink()} {os.getuid()}".encode()
    except OSError:
        view = os.urandom(8)
    return f"{zlib.crc32(view):08x}"


def _birth(pid: int | str) -> str | None:
    """When a living process started, which tells it from a later one with its pid."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return None
    return None if fields[0] == b"Z" else fields[19].decode()


def _own_file(stem: Path, suffix: str = "") -> Path:
    mark = f"{_machine()}-{os.getpid()}-{_birth(os.getpid()) or 0}-{os.urandom(4).hex()}"
    return stem.with_name(f"{stem.name}.{mark}{suffix}")


def _marked_files(stem: Path, suffix: str = "") -> Iterator[tuple[Path, bool | None]]:
    """Yield what `_own_file` named, and whether its maker lives (None: it is on another host)."""
    for path in stem.parent.iterdir():
        if not (path.name.startswith(stem.name) and path.name.endswith(suffix)):
            continue
        if match := re.fullmatch(_MARK, path.name.removeprefix(stem.name).removesuffix(suffix)):
            machine, pid, birth = match.groups()
            yield path, _birth(pid) == birth if machine == _machine() else None


def remove_drafts(path: Path, idle_seconds: float) -> None:
    """Remove the drafts of `path` that dead processes left, and other hosts' that lie idle."""
    with suppress(OSError):
        for draft, alive in _marked_files(path.with_name(f".{path.name}"), ".part"):
            with suppress(OSError):
                if alive is None:
                    alive = abs(time.time() - draft.stat().st_mtime) < idle_seconds
                if not alive:
                    draft.unlink()


def _is_stream(path: Path) -> bool:
    """A pipe, a device or an open descriptor such as /dev/stdout: it has no name to take."""
    while path.is_symlink() and path.exists():
        if str(path.parent.resolve()).startswith(("/proc/", "/dev/fd")):
            return True
        path = path.parent / path.readlink()
    return path.exists() and not path.is_file()


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write beside `path`, flush to the disk, and only then take its name, mode and owner. A
    symbolic link is followed, and a pipe or a device is written to as it is."""
    if _is_stream(path):
        with path.open("ab") as stream:
            yield stream
        return
    path = Path(os.path.realpath(path))
    check_lock(path)
    remove_drafts(path, DRAFT_SECONDS)
    draft = _own_file(path.with_name(f".{path.name}"), ".part")
    try:
        with draft.open("wb") as stream:
            with suppress(OSError):  # there is no old file, or not all of it can be kept
                old = path.stat()
                os.fchmod(stream.fileno(), stat.S_IMODE(old.st_mode))
                os.fchown(stream.fileno(), old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        check_lock(path)
        draft.replace(path)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise
    folder = os.open(path.parent, os.O_RDONLY)
    with suppress(OSError):  # some network file systems cannot sync a folder
        os.fsync(folder)
    os.close(folder)


class _Claims:
    """Watches the claims to a lock. Time is this process's own: the hosts' clocks may differ."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._first_seen: dict[tuple[Path, int], float] = {}

    def _is_touched(self, claim: Path) -> bool:
        try:
            with claim.open("rb") as stream:  # opening makes NFS ask its server
                touch = os.fstat(stream.fileno()).st_mtime_ns
        except FileNotFoundError:
            return False
        except PermissionError:
            touch = claim.stat().st_mtime_ns
        now = time.monotonic()
        return now - self._first_seen.setdefault((claim, touch), now) < LAPSE_SECONDS

    def standing(self) -> list[Path]:
        """Return the claims of living processes, and remove the rest."""
        claims = []
        for claim, alive in _marked_files(self._path):
            if alive or (alive is None and self._is_touched(claim)):
                claims.append(claim)
            else:
                with suppress(OSError):
                    claim.unlink()
        return claims


@contextmanager
def locked(path: Path, patience: float) -> Iterator[None]:
    """Hold a lock that ends with the process: at once for others on its host, and LAPSE_SECONDS
    later for other hosts. Raise TimeoutError if another keeps it."""
    deadline, path = time.monotonic() + patience, path.absolute()
    claim = _own_file(path)
    claims = _Claims(path)
    try:
        while True:
            if not claims.standing():
                claim.touch()
                if claims.standing() == [claim]:  # of two that claim at once, one sees both
                    break
                claim.unlink(missing_ok=True)
            if time.monotonic() > deadline:
                raise TimeoutError(f"another process holds {path}")
            time.sleep(0.1 * os.urandom(1)[0] / 255)  # at random, so that they do not meet again
        _held.add(claim)
        with Heartbeat(claim, BEAT_SECONDS):
            yield
    finally:
        _held.discard(claim)
        with suppress(OSError):
            claim.unlink()

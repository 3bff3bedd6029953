"""One writer for each output, also across nodes on a file system with no locks.

A job leaves a claim in the folder and only then reads the others, so of two that overlap at least
one sees the other. A claim from this machine stands while its process lives, and one from
elsewhere while its job keeps renewing it.

A reader leaves no claim, since its folder may be read-only. It watches its input files instead.
"""

import errno
import json
import logging
import os
import secrets
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from coca_mpi.errors import InputError, RunError, SharedError
from coca_mpi.io import renewer
from coca_mpi.parallel.communicator import Communicator

log = logging.getLogger(__name__)
Names = Collection[str] | None  # of things in a folder; None is all of them
# Seconds between renewals; without one before a claim lapses; and for which a claim is watched
# whatever its date, since the nodes' clocks may differ.
_RENEWAL = 1.0
_LAPSE = 30.0
_WATCH = 5.0
_held: dict[str, "_Claim"] = {}  # by file name
_watched: list["_Watch"] = []


def overlap(first: Names, second: Names) -> bool:
    return first is None or second is None or not set(first).isdisjoint(second)


@contextmanager
def unless_gone() -> Iterator[None]:
    """Leave the block quietly if its file has been removed. NFS may call such a file stale."""
    try:
        yield
    except OSError as error:
        if not (isinstance(error, FileNotFoundError) or error.errno == errno.ESTALE):
            raise


def _machine() -> str | None:
    """The same for processes that are sure to see each other in /proc."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
    except OSError:
        return None


def _birth(pid: int) -> str | None:
    """Tells a process from an earlier one of its number. None once it has ended."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return None if state in "ZX" else fields[18]


def _this_job() -> str:
    user = os.getenv("USER")
    batch = os.getenv("SLURM_JOB_ID") or os.getenv("PBS_JOBID")
    return (
        f"{f'job {batch}, ' * bool(batch)}process {os.getpid()} of {user or os.getuid()} on "
        f"{socket.gethostname()}, since {time.strftime('%Y-%m-%d %H:%M:%S')}"
    )


def _status(path: Path) -> os.stat_result | None:
    """None if the file is gone. Opening it makes an NFS client ask its server."""
    with unless_gone(), open(path, "rb") as file:
        return os.fstat(file.fileno())
    return None


def _renewed_at(path: Path) -> float | None:
    """The time of a claim's last renewal, by the file system's clock."""
    status = _status(path)
    return None if status is None else status.st_mtime


def _start_renewer(claim: Path) -> subprocess.Popen[bytes] | None:
    """None where no process can be started. The job's own thread then renews the claim alone."""
    script = [sys.executable or "", "-I", "-S", renewer.__file__]
    try:
        return subprocess.Popen(
            [*script, str(claim), str(os.getpid()), str(_RENEWAL)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # a signal that asks the job to checkpoint must not end it
        )
    except OSError:
        return None


class _Rival:
    """Another claim, as it was first seen."""

    def __init__(self, path: Path) -> None:
        self.path, self._renewed, card = path, _renewed_at(path), json.loads(path.read_text())
        self.names = card["names"]
        self.job = card["job"]
        self.turn = (card["made"], path.name)
        self._pid = card["pid"]
        self._birth = card["birth"]
        self._is_near = card["machine"] is not None and card["machine"] == _machine()

    def is_alive(self, now: float, watched: float) -> bool | None:
        """None while it is too early to say."""
        renewed = _renewed_at(self.path)
        if renewed is None:
            return False
        if self._is_near and self._pid == os.getpid():
            return self.path.name in _held
        if self._is_near:
            return _birth(self._pid) == self._birth
        if renewed != self._renewed:
            return True
        return False if watched > _WATCH and max(now - renewed, watched) > _LAPSE else None


class _Claim:
    def __init__(self, folder: Path, names: Names) -> None:
        self._path = folder / f".writer_{secrets.token_hex(8)}.json"
        self._names = names
        self._made_folders = [each for each in (folder, *folder.parents) if not each.exists()]
        self._released = threading.Event()
        self._renewed = time.monotonic()
        self._renewer: subprocess.Popen[bytes] | None = None

    def take(self) -> None:
        folder = self._path.parent
        made = time.time()
        pid = os.getpid()
        card = {
            "format_version": 1,
            "names": None if self._names is None else list(self._names),
            "job": _this_job(),
            "made": made,
            "machine": _machine(),
            "pid": pid,
            "birth": _birth(pid),
        }
        _held[self._path.name] = self
        try:
            try:
                self._write(card)
            except FileNotFoundError:  # a job that gave up just took the empty folder with it
                self._write(card)
            threading.Thread(target=self._keep_renewing, daemon=True).start()
            self._outlast(self._rivals(), (made, self._path.name))
            self._renewer = _start_renewer(self._path)
        except OSError as error:
            raise InputError(f"cannot write in the folder {folder}: {error.strerror}") from None

    def _write(self, card: Mapping[str, object]) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._path.write_text(json.dumps(card))

    def _rivals(self) -> list[_Rival]:
        """A claim that is still being written is passed over, since its job will see this one."""
        found = []
        for path in set(self._path.parent.glob(".writer_*.json")) - {self._path}:
            with unless_gone(), suppress(ValueError):
                found.append(_Rival(path))
        return [rival for rival in found if overlap(rival.names, self._names)]

    def _outlast(self, rivals: list[_Rival], turn: tuple[float, str]) -> None:
        """Of two jobs that come at once, the later gives way, and the earlier waits for that."""
        began = time.monotonic()
        first_date = self._path.stat().st_mtime
        told = False
        while rivals:
            watched = time.monotonic() - began
            for rival in list(rivals):
                alive = rival.is_alive(first_date + watched, watched)
                if alive and (rival.turn < turn or watched > _WATCH):
                    raise InputError(
                        f"{self._path.parent} is being written by another job ({rival.job}): "
                        "wait for it to end, or write elsewhere"
                    )
                if alive is False:
                    with unless_gone():
                        rival.path.unlink()
                    rivals.remove(rival)
            if rivals and watched > _WATCH and not told:
                log.info("waiting up to %.0f s for a sign of life from %s", _LAPSE, rivals[0].job)
                told = True
            time.sleep(_RENEWAL / 20 * bool(rivals))

    def _renew(self) -> None:
        now = time.monotonic()
        os.utime(self._path)
        self._renewed = now

    def _keep_renewing(self) -> None:
        while not self._released.wait(_RENEWAL):
            with suppress(OSError):
                self._renew()

    def confirm(self) -> None:
        with unless_gone():
            if time.monotonic() - self._renewed > 2 * _RENEWAL:
                self._renew()
            return
        raise RunError(
            f"this job no longer holds {self._path.parent}, and stops writing there: the "
            "folder was emptied, or another job took it while this one was suspended"
        )

    def release(self) -> None:
        """A command that was refused leaves no empty folder behind."""
        self._released.set()
        if self._renewer:
            self._renewer.kill()
            self._renewer.wait()
        _held.pop(self._path.name, None)
        with suppress(OSError):
            self._path.unlink(missing_ok=True)
            for folder in self._made_folders:
                folder.rmdir()


def _version(path: Path) -> tuple[int, int] | None:
    """A file's size and date, or None if it cannot be read, which its reader will explain."""
    with suppress(OSError):
        if path.is_file() and (status := _status(path)):
            return status.st_size, status.st_mtime_ns
    return None


class _Watch:
    """Input files, as they were when a command began to read them."""

    def __init__(self, paths: Collection[Path]) -> None:
        self._versions = {path: _version(path) for path in paths}

    def confirm(self) -> None:
        for path, version in self._versions.items():
            if _version(path) != version:
                raise InputError(
                    f"{path} was removed or rewritten while this command read from {path.parent}: "
                    "wait for the job that writes there to end, and try again"
                )


def confirm_claims() -> None:
    """Call before any change to a file, in case a claim is lost or an input has been replaced."""
    for claim in list(_held.values()):
        claim.confirm()
    for watch in list(_watched):
        watch.confirm()


@contextmanager
def unchanged(comm: Communicator, paths: Collection[Path]) -> Iterator[None]:
    """Raise InputError in place of any write, once one of `paths` has changed. Collective."""
    watch = comm.on_root(lambda: _Watch(paths))
    if comm.is_root:
        _watched.append(watch)
    try:
        yield
    except SharedError:
        if comm.is_root:
            watch.confirm()  # the true cause of a file that seemed to be missing or damaged
        raise
    finally:
        if comm.is_root:
            _watched.remove(watch)


@contextmanager
def owning(comm: Communicator, folder: Path, names: Names = None) -> Iterator[None]:
    """Be the only writer of `names` in the folder, or else raise InputError. Collective."""
    claim = _Claim(folder, names) if comm.is_root else None
    try:
        with comm.sharing_errors():
            if claim:
                claim.take()
        yield
    finally:
        if claim:
            claim.release()


@contextmanager
def owning_files(comm: Communicator, paths: Collection[Path], overwrite: bool) -> Iterator[None]:
    """`owning`, for files in one folder, which may exist only with `overwrite`."""

    def check() -> None:
        if not overwrite and (found := next((path for path in paths if path.exists()), None)):
            raise InputError(f"{found} exists: pass --overwrite to replace it, or write elsewhere")

    with owning(comm, next(iter(paths)).parent, [path.name for path in paths]):
        comm.on_root(check)
        yield

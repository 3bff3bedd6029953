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
_RENEWAL = 1.0  # seconds between renewals
_LAPSE = 30.0  # seconds without a renewal, after which a claim lapses
_WATCH = 5.0  # seconds for which a claim is watched whatever its date, since clocks may differ
_WAIT = (
    "while this command read from {folder}: wait for the job that writes there to end, and try "
    "again"
)
_held: dict[str, "_Claim"] = {}  # by file name
_watched: list["Watch"] = []


class FolderBusy(InputError):
    """Another job is writing what this one would."""


def overlap(first: Names, second: Names) -> bool:
    """Whether two jobs' names in a folder have any in common."""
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
    """Return a name that is the same for processes that are sure to see each other in /proc."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
    except OSError:
        return None


def _start_time(pid: int) -> str | None:
    """Return when a process began, which tells it from an earlier one of its number, or None."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return None if state in "ZX" else fields[18]


def _this_job() -> str:
    """Describe this job, for the message of another that it keeps out."""
    user = os.getenv("USER") or os.getuid()
    since = time.strftime("%Y-%m-%d %H:%M:%S")
    process = f"process {os.getpid()} of {user} on {socket.gethostname()}, since {since}"
    batch = os.getenv("SLURM_JOB_ID") or os.getenv("PBS_JOBID")
    return f"job {batch}, {process}" if batch else process


def _status(path: Path) -> os.stat_result | None:
    """Return a file's status, or None if it is gone. Opening it makes NFS ask its server."""
    with unless_gone(), open(path, "rb") as file:
        return os.fstat(file.fileno())
    return None


def _renewed_at(path: Path) -> float | None:
    """Return the time of a claim's last renewal, by the file system's clock."""
    status = _status(path)
    return None if status is None else status.st_mtime


def _start_renewer(claim: Path) -> subprocess.Popen[bytes] | None:
    """Start the process that renews a claim. If none can start, only the job's thread renews it."""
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


class _OtherClaim:
    """Another job's claim, as it was first seen. The lower `priority` was made earlier."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._renewed = _renewed_at(path)
        card = json.loads(path.read_text())
        self.names = card["names"]
        self.job = card["job"]
        self.priority = (card["made"], path.name)
        self._pid = card["pid"]
        self._start_time = card["birth"]
        self._same_machine = card["machine"] is not None and card["machine"] == _machine()

    def is_alive(self, now: float, watched: float) -> bool | None:
        """Whether its job lives, after `watched` seconds, or None while it is too early to say."""
        renewed = _renewed_at(self.path)
        if renewed is None:
            return False
        if self._same_machine and self._pid == os.getpid():
            return self.path.name in _held
        if self._same_machine:
            return _start_time(self._pid) == self._start_time
        if renewed != self._renewed:
            return True
        return False if watched > _WATCH and max(now - renewed, watched) > _LAPSE else None


class _Claim:
    """This job's claim to some `names` in a folder: a hidden file that it keeps renewing."""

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
            "birth": _start_time(pid),
        }
        _held[self._path.name] = self
        try:
            try:
                self._write(card)
            except FileNotFoundError:  # a job that gave up just took the empty folder with it
                self._write(card)
            threading.Thread(target=self._keep_renewing, daemon=True).start()
            self._wait_for(self._other_claims(), (made, self._path.name))
            self._renewer = _start_renewer(self._path)
        except OSError as error:
            raise InputError(f"cannot write in the folder {folder}: {error.strerror}") from None

    def _write(self, card: Mapping[str, object]) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._path.write_text(json.dumps(card))

    def _other_claims(self) -> list[_OtherClaim]:
        """Return the claims that overlap this one.

        One that is still being written is passed over, since its job will see this one.
        """
        found = []
        for path in set(self._path.parent.glob(".writer_*.json")) - {self._path}:
            with unless_gone(), suppress(ValueError):
                found.append(_OtherClaim(path))
        return [other for other in found if overlap(other.names, self._names)]

    def _wait_for(self, others: list[_OtherClaim], priority: tuple[float, str]) -> None:
        """Wait until the other claims are gone or lapsed, and refuse if one of their jobs lives.

        Of two jobs that come at once, the later gives way, and the earlier waits for that.
        """
        began = time.monotonic()
        first_date = self._path.stat().st_mtime
        told = False
        while others:
            watched = time.monotonic() - began
            for other in list(others):
                alive = other.is_alive(first_date + watched, watched)
                if alive and (other.priority < priority or watched > _WATCH):
                    raise FolderBusy(
                        f"{self._path.parent} is being written by another job ({other.job}): "
                        "wait for it to end, or write elsewhere"
                    )
                if alive is False:
                    with unless_gone():
                        other.path.unlink()
                    others.remove(other)
            if not others:
                return
            if watched > _WATCH and not told:
                log.info("waiting up to %.0f s for a sign of life from %s", _LAPSE, others[0].job)
                told = True
            time.sleep(_RENEWAL / 20)

    def _renew(self) -> None:
        now = time.monotonic()
        os.utime(self._path)
        self._renewed = now

    def _keep_renewing(self) -> None:
        while not self._released.wait(_RENEWAL):
            with suppress(OSError):
                self._renew()

    def confirm(self) -> None:
        """Raise RunError if the claim has been taken away."""
        with unless_gone():
            if time.monotonic() - self._renewed > 2 * _RENEWAL:
                self._renew()
            return
        raise RunError(
            f"this job no longer holds {self._path.parent}, and stops writing there: the "
            "folder was emptied, or another job took it while this one was suspended"
        )

    def release(self) -> None:
        """Give up the claim, and remove any folders that were made for it and are still empty."""
        self._released.set()
        if self._renewer:
            self._renewer.kill()
            self._renewer.wait()
        _held.pop(self._path.name, None)
        with suppress(OSError):
            self._path.unlink(missing_ok=True)
            for folder in self._made_folders:
                folder.rmdir()


def _size_and_date(path: Path) -> tuple[int, int] | None:
    """Return a file's size and date, or None if it cannot be read, which its reader explains."""
    with suppress(OSError):
        if path.is_file() and (status := _status(path)):
            return status.st_size, status.st_mtime_ns
    return None


class Watch:
    """Files as they were when reading began. `advice` ends the message if one of them changes."""

    def __init__(self, paths: Collection[Path], advice: str = _WAIT) -> None:
        self._advice = advice
        self._versions = {path: _size_and_date(path) for path in paths}

    def confirm(self) -> None:
        for path, version in self._versions.items():
            if _size_and_date(path) != version:
                advice = self._advice.format(folder=path.parent)
                raise InputError(f"{path} was removed or rewritten {advice}")

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Raise InputError if a file has changed before the block, or by its end."""
        self.confirm()
        try:
            yield
        finally:
            self.confirm()


def confirm_claims() -> None:
    """Call before any change to a file, in case a claim is lost or an input has been replaced."""
    for claim in list(_held.values()):
        claim.confirm()
    for watch in list(_watched):
        watch.confirm()


@contextmanager
def unchanged(comm: Communicator, paths: Collection[Path]) -> Iterator[None]:
    """Raise InputError in place of any write, once one of `paths` has changed. Collective."""
    watch = comm.on_root(lambda: Watch(paths))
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


def refuse_existing(paths: Collection[Path], overwrite: bool) -> None:
    """Raise InputError if one of the files exists, unless the user asked to `overwrite` them."""
    for path in paths:
        if not overwrite and path.exists():
            raise InputError(f"{path} exists: pass --overwrite to replace it, or write elsewhere")


@contextmanager
def owning_files(comm: Communicator, paths: Collection[Path], overwrite: bool) -> Iterator[None]:
    """Be the only writer of files in one folder. They may exist only with `overwrite`.

    Collective.
    """
    with owning(comm, next(iter(paths)).parent, [path.name for path in paths]):
        comm.on_root(lambda: refuse_existing(paths, overwrite))
        yield

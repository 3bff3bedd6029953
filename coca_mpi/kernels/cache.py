"""Compiled kernels on disk. Whatever is stale, damaged or cannot be written is compiled again."""

import fcntl
import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, NamedTuple

import numba
from numba.core import caching, compiler_lock, serialize
from numba.core.typing import Signature

# These NUMBA_* variables change the compiled code. The processor is already in numba's own key.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
_SEAL_BYTES = hashlib.sha256().digest_size
# Only top-level imports give a kernel its globals. Parsing the files would slow every start.
_IMPORT = re.compile(r"^(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


class _Source(NamedTuple):
    """A module's checksum and its imports from its own package. A reload gives a new `spec`."""

    spec: object
    digest: bytes
    imports: set[str]


_sources: dict[str, _Source] = {}


def _source(name: str) -> _Source:
    """Read a module's file once per load, since a running job keeps its code when files change."""
    module = sys.modules[name]
    if name not in _sources or _sources[name].spec is not module.__spec__:
        content = Path(module.__file__ or "").read_bytes()
        package = name.split(".")[0]
        imports = set[str]()
        for origin, listed in _IMPORT.findall(content.decode()):
            names = re.findall(r"[\w.]+", listed)
            if origin:
                origin = resolve_name(origin, module.__package__)
                names = [origin, *(f"{origin}.{each}" for each in names)]
            imports.update(each for each in names if each.split(".")[0] == package)
        _sources[name] = _Source(module.__spec__, hashlib.sha256(content).digest(), imports)
    return _sources[name]


def source_digest(name: str) -> bytes:
    """Hash a loaded module and all that it imports from its own package, however indirectly."""
    digests = {}
    waiting = [name]
    while waiting:
        name = waiting.pop()
        if name in sys.modules and name not in digests:
            source = _source(name)
            digests[name] = source.digest
            waiting += source.imports
    return hashlib.sha256(repr(sorted(digests.items())).encode()).digest()


class _SealedFiles:
    """One file for each signature, sealed by a checksum over both its content and its sources.

    Numba's own files have an index, which is written first. If the disk then fills, or the job is
    killed, a new index names the old machine code.
    """

    def __init__(self, stem: Path, sources: bytes) -> None:
        self._stem = stem
        self._sources = sources

    def _path(self, key: object) -> Path:
        settings = [getattr(numba.config, name) for name in _SETTINGS]
        variant = repr((key, numba.__version__, settings))
        return Path(f"{self._stem}.{hashlib.sha256(variant.encode()).hexdigest()[:16]}.nbc")

    def _seal(self, content: bytes) -> bytes:
        return hashlib.sha256(self._sources + content).digest()

    def load(self, key: object) -> object:
        with suppress(OSError):
            stored = self._path(key).read_bytes()
            if stored[:_SEAL_BYTES] == self._seal(stored[_SEAL_BYTES:]):
                stored_key, compiled = pickle.loads(stored[_SEAL_BYTES:])
                return compiled if stored_key == key else None  # two types may print alike
        return None

    def save(self, key: object, compiled: object) -> None:
        path = self._path(key)
        content = serialize.dumps((key, compiled))
        path.unlink(missing_ok=True)  # it may be another user's
        path.write_bytes(self._seal(content) + content)


class _KernelCache(caching.FunctionCache):
    """Numba's cache with sealed files. Making one raises RuntimeError if no folder is writable."""

    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        stem = Path(self.cache_path, self._impl.filename_base)
        self._cache_file = _SealedFiles(stem, source_digest(function.__module__))

    def save_overload(self, signature: Signature, compiled: object) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


def cache_on_disk(dispatcher: Any) -> None:
    """Cache a kernel's machine code. Raises RuntimeError if no folder can be written.

    Where the file system has locks, any number of processes may load the kernel at once, but only
    one compiles it. The others wait, and then load the result.
    """
    function = dispatcher.py_func
    cache = _KernelCache(function)
    lock_file = Path(cache.cache_path, f"{function.__module__}.{function.__name__}.lock")
    compile_or_load = dispatcher.compile
    load = cache.load_overload
    held_lock = ExitStack()

    def load_with_lock(kind: int, *arguments: object) -> object:
        held_lock.close()
        with suppress(OSError):
            fcntl.flock(held_lock.enter_context(lock_file.open("a+")), kind)
        return load(*arguments)

    def load_or_keep_lock(*arguments: object) -> object:
        """Try a shared lock, then an exclusive one, which is kept while numba compiles."""
        compiled = load_with_lock(fcntl.LOCK_SH, *arguments)
        return compiled or load_with_lock(fcntl.LOCK_EX, *arguments)

    def compile_and_unlock(signature: Signature) -> object:
        with compiler_lock.global_compiler_lock, held_lock:
            return compile_or_load(signature)

    dispatcher.compile = compile_and_unlock
    dispatcher._cache = cache
    dispatcher._cache.load_overload = load_or_keep_lock

"""Compiled kernels on disk. Whatever is stale, damaged or cannot be written is compiled again."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

from coca_mpi.kernels.sources import source_digest

# Those of numba's NUMBA_* variables that change its code. The processor is in numba's own key.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
_SEAL_BYTES = hashlib.sha256().digest_size


class _SealedFiles:
    """One file for each signature, sealed by a checksum over both its content and its sources.

    Numba's own files have an index, which is written first. If the disk then fills, or the job is
    killed, a new index names the old machine code.
    """

    def __init__(self, stem: Path, sources: bytes) -> None:
        self._stem = stem
        self._sources = sources

    def _path(self, key: Any) -> Path:
        variant = key, numba.__version__, [getattr(numba.config, name) for name in _SETTINGS]
        return Path(f"{self._stem}.{hashlib.sha256(repr(variant).encode()).hexdigest()[:16]}.nbc")

    def _seal(self, content: bytes) -> bytes:
        return hashlib.sha256(self._sources + content).digest()

    def load(self, key: Any) -> Any:
        with suppress(OSError):
            stored = self._path(key).read_bytes()
            if stored[:_SEAL_BYTES] == self._seal(stored[_SEAL_BYTES:]):
                stored_key, compiled = pickle.loads(stored[_SEAL_BYTES:])
                return compiled if stored_key == key else None  # two types may print alike
        return None

    def save(self, key: Any, compiled: Any) -> None:
        path = self._path(key)
        content = serialize.dumps((key, compiled))
        path.unlink(missing_ok=True)  # it may be another user's
        path.write_bytes(self._seal(content) + content)


class KernelCache(caching.FunctionCache):
    """Numba chooses the folder, and raises RuntimeError if none can be written."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stem = Path(self.cache_path, self._impl.filename_base)
        self._cache_file = _SealedFiles(stem, source_digest(function.__module__))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)

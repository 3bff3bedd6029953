"""A digest of the source that can be compiled into a module's kernels."""

import hashlib
import re
import sys
from importlib.util import resolve_name
from pathlib import Path
from typing import NamedTuple

# Only imports at the margin give a kernel its globals. Parsing the files would slow every start.
_IMPORT = re.compile(r"^(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


class _Source(NamedTuple):
    """`spec` is new each time that the module is loaded."""

    spec: object
    digest: bytes
    imports: frozenset[str]


_sources: dict[str, _Source] = {}


def _source(name: str) -> _Source:
    """Read once for each loading, since a running job keeps its code when the files change."""
    module = sys.modules[name]
    if name not in _sources or _sources[name].spec is not module.__spec__:
        content = Path(module.__file__ or "").read_bytes()
        imports = set[str]()
        for origin, listed in _IMPORT.findall(content.decode()):
            names = re.findall(r"[\w.]+", listed)
            if origin:
                origin = resolve_name(origin, module.__package__)
                names = [origin, *(f"{origin}.{each}" for each in names)]
            imports.update(each for each in names if each.split(".")[0] == name.split(".")[0])
        digest = hashlib.sha256(content).digest()
        _sources[name] = _Source(module.__spec__, digest, frozenset(imports))
    return _sources[name]


def source_digest(name: str) -> bytes:
    """Of a loaded module, and all that it imports from its own package, however indirectly."""
    digests = {}
    waiting = [name]
    while waiting:
        if (name := waiting.pop()) in sys.modules and name not in digests:
            _, digests[name], imports = _source(name)
            waiting += imports
    return hashlib.sha256(repr(sorted(digests.items())).encode()).digest()

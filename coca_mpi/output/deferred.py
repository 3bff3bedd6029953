"""A result whose parts are read when they are first used."""

from collections.abc import Callable, Mapping
from typing import Self

from coca_mpi.output.results import Result, Snapshot, TracerResult
from coca_mpi.sky.lensing import LensingMaps

Readers = Mapping[str, Callable[[], object]]  # by the name of the attribute that each gives


class _Deferred:
    """Gets each attribute that has a reader from that reader, once.

    It is not made by its constructor, which stays the base class's for `dataclasses.replace`.
    """

    @classmethod
    def of(cls, readers: Readers, **known: object) -> Self:
        """Return an instance with some attributes `known`, and `readers` for the rest."""
        deferred = object.__new__(cls)
        vars(deferred).update(known, _readers=readers)
        return deferred

    def __getattribute__(self, name: str) -> object:
        attributes = object.__getattribute__(self, "__dict__")
        readers = attributes.get("_readers", ())
        if name in readers and name not in attributes:
            attributes[name] = readers[name]()
        return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        """Name the parts without reading them, as a dataclass would."""
        names = {**vars(self), **vars(self).get("_readers", {})}
        parts = ", ".join(name for name in names if not name.startswith("_"))
        return f"<{type(self).__name__} with {parts}>"


class LoadedSnapshot(_Deferred, Snapshot):
    """A `Snapshot` whose arrays and catalogues are read when first used."""


class LoadedMaps(_Deferred, LensingMaps):
    """`LensingMaps` whose maps are read when first used."""


class LoadedTracer(_Deferred, TracerResult):
    """A `TracerResult` whose fields are read when first used."""


class LoadedResult(_Deferred, Result):
    """A `Result` whose fields are read when first used."""

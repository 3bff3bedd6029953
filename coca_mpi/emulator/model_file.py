"""Model files: safetensors, which holds no code, with a JSON card and a checksum."""

import dataclasses
import hashlib
import json
from functools import lru_cache
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy

from coca_mpi.config import limits
from coca_mpi.config.syntax import JsonDict
from coca_mpi.dynamics.frames import TimeBasis
from coca_mpi.dynamics.schedule import Tuning
from coca_mpi.emulator.error_table import ErrorTable
from coca_mpi.emulator.model import CalibratedCase, Domain, Model, Setting
from coca_mpi.errors import InputError
from coca_mpi.io.archives import under_prefix
from coca_mpi.io.files import atomic
from coca_mpi.io.formats import check_version, stamp

_NETWORK = "network/"
_BASIS = "basis/"
_TUNING = "tuning/"
_ORBITS = "orbits/"


def _digest(card: str, tensors: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(card.encode())
    for name, values in sorted(tensors.items()):
        digest.update(f"{name} {values.dtype} {values.shape}".encode())
        digest.update(values.tobytes())
    return digest.hexdigest()


def save_model(model: Model, path: Path) -> None:
    """Write a model file atomically."""
    tunings = {
        forces: {name: values.tolist() for name, values in vars(tuning).items()}
        for forces, tuning in model.tunings.items()
    }
    plain = ("architecture", "steps", "lead", "cases", "gauge", "training", "errors")
    card = json.dumps(
        {
            **stamp("model"),
            **{name: getattr(model, name) for name in plain},
            "domain": dataclasses.asdict(model.domain),
            "tunings": tunings,
        }
    )
    groups = {_NETWORK: model.weights, _TUNING: model.smooth_tuning, _ORBITS: model.orbits}
    tensors = {prefix + name: v for prefix, group in groups.items() for name, v in group.items()}
    tensors |= {_BASIS + name: v for name, v in vars(model.basis).items() if v is not None}
    tensors = {name: np.ascontiguousarray(values) for name, values in tensors.items()}
    with atomic(path) as file:
        metadata = {"coca_mpi": card, "sha256": _digest(card, tensors)}
        file.write(safetensors.numpy.save(tensors, metadata))


def load_model(path: Path) -> Model:
    """Read and check a model file. The result is cached for as long as the file is unchanged."""
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"cannot read the model {path}: {error.strerror}") from None
    if status.st_size > limits.MODEL_BYTES:
        limit = limits.MODEL_BYTES >> 20
        raise InputError(f"the model {path} is larger than the limit of {limit} MiB")
    try:
        # `cp -p` and rsync keep a file's time, and the models of one recipe are alike in size.
        return _load(path, (status.st_ino, status.st_ctime_ns, status.st_mtime_ns, status.st_size))
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged or is not a coca_mpi model ({error}): copy or train it again"
        ) from None


@lru_cache(maxsize=8)
def _load(path: Path, identity: tuple[int, ...]) -> Model:
    with safetensors.safe_open(path, "numpy") as file:
        metadata = file.metadata() or {}
        tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    if metadata.get("sha256") != _digest(metadata.get("coca_mpi", ""), tensors):
        raise ValueError("its checksum does not match")
    card = json.loads(metadata["coca_mpi"])
    check_version("model", card["format_version"], path)

    domain: JsonDict = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in card["domain"].items()
    }
    tunings = {
        int(forces): Tuning(**{name: np.array(values) for name, values in tuning.items()})
        for forces, tuning in card["tunings"].items()
    }
    cases = tuple(
        CalibratedCase(
            Setting(*setting), forces, cautious, {int(n): c for n, c in corrections.items()}
        )
        for setting, forces, cautious, corrections in card["cases"]
    )
    return Model(
        path.stem,
        card["architecture"],
        under_prefix(_NETWORK, tensors),
        TimeBasis(**under_prefix(_BASIS, tensors)),
        Domain(**domain),
        card["steps"],
        card["lead"],
        tunings,
        cases,
        card["gauge"],
        card["training"],
        under_prefix(_TUNING, tensors),
        under_prefix(_ORBITS, tensors),
        ErrorTable(*card["errors"]) if card.get("errors") else None,
    )

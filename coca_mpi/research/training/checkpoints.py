"""The state of an unfinished training, in one safetensors file."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch

from coca_mpi.errors import InputError, RunError
from coca_mpi.io.files import atomic
from coca_mpi.io.formats import check_version, stamp
from coca_mpi.output.record import first_difference
from coca_mpi.research.training.objective import Objective
from coca_mpi.research.training.recipe import Recipe

# A resumed training may run elsewhere, for longer, and may calibrate differently.
_FREE = ("output", "emulator", "parallel", "calibration", "training.iterations", "training.data")


@dataclass
class History:
    """One entry in each list for every epoch. `cpu_seconds` is summed over ranks."""

    iterations: list[int] = field(default_factory=list)
    training: list[float] = field(default_factory=list)
    validation: list[float] = field(default_factory=list)
    cpu_seconds: float = 0.0

    @property
    def done(self) -> int:
        return self.iterations[-1] if self.iterations else 0


def save_checkpoint(
    path: Path, objective: Objective, history: History, recipe: dict[str, Any]
) -> None:
    tensors = {f"model/{name}": value for name, value in objective.state_dict().items()}
    for number, optimiser in enumerate(objective.optimisers):
        for index, state in optimiser.state_dict()["state"].items():
            tensors |= {f"optimiser{number}/{index}/{name}": v for name, v in state.items()}
    card = json.dumps({**stamp("training state", recipe), "history": asdict(history)})
    with atomic(path) as file:
        plain = {name: value.cpu().contiguous() for name, value in tensors.items()}
        file.write(safetensors.torch.save(plain, {"coca_mpi": card}))


def load_checkpoint(path: Path, objective: Objective, recipe: dict[str, Any]) -> History:
    try:
        with safetensors.safe_open(path, "pt") as file:
            card = json.loads(file.metadata()["coca_mpi"])
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except OSError as error:
        raise RunError(f"cannot read {path}: {error}. It is left as it is: try again") from None
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error}): train again with --overwrite") from None
    check_version("training state", card["format_version"], path)
    if change := first_difference(card["config"], recipe, _FREE, Recipe):
        raise InputError(f"cannot resume from {path}: {change}")
    objective.load_state_dict(
        {name.removeprefix("model/"): v for name, v in tensors.items() if name.startswith("model/")}
    )
    for number, optimiser in enumerate(objective.optimisers):
        saved = optimiser.state_dict()
        for name, value in tensors.items():
            if name.startswith(f"optimiser{number}/"):
                _, index, item = name.split("/")
                saved["state"].setdefault(int(index), {})[item] = value
        optimiser.load_state_dict(saved)
    return History(**card["history"])

"""How far a run's growth history and spectrum are from those that its model was trained on.

A model covers ranges of Ωm and σ8, and maybe of h, n_s and w0; the rest of its cosmology is that of
its recipe. The limits here are where the measured error in P(k) nears 1%: see docs/mesh-only.md.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from coca_mpi.config.schema import Cosmology
from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.spectrum import LinearSpectrum, fitted_spectrum
from coca_mpi.emulator.model import Model

_EXPANSION_KEYS = ("w0", "wa", "omega_k")
_GROWTH_TIMES = np.linspace(0.1, 0.9, 9)  # scale factors
_GROWTH_LIMIT = 0.03  # of D1(a) / D1(1)
_SHAPE_RADIUS = 2.0  # Mpc/h
_SHAPE_LIMIT = 0.12  # of the rms density within that radius, at equal σ8


def _growth(run: Cosmology, recipe: dict[str, Any], name: str) -> list[str]:
    w0 = [recipe["cosmology"]["w0"], *recipe["training"].get("w0", ())]
    seen = recipe["cosmology"] | {"w0": min(max(run.w0, min(w0)), max(w0))}
    changed = [key for key in _EXPANSION_KEYS if getattr(run, key) != seen[key]]
    if not changed:
        return []
    own = Background(run.omega_m, omega_k=run.omega_k, w0=run.w0, wa=run.wa)
    trained = replace(own, **{key: seen[key] for key in changed})
    gap = np.abs(own.growth(_GROWTH_TIMES) / trained.growth(_GROWTH_TIMES) - 1).max()
    if gap <= _GROWTH_LIMIT:
        return []
    keys = " and ".join(f"cosmology.{key} = {getattr(run, key):g}" for key in changed)
    values = " and ".join(f"{seen[key]:g}" for key in changed)
    return [
        f"with {keys}, the growth factor is up to {gap:.0%} from that with {values}, which the "
        f"model {name!r} was trained for"
    ]


def _shape(
    omega_m: float, spectrum: LinearSpectrum, recipe: dict[str, Any], name: str
) -> list[str]:
    seen = recipe["cosmology"]
    # More of h or of n_s gives more power on small scales.
    ends = zip(
        *(recipe["training"].get(key) or [seen[key]] * 2 for key in ("h", "n_s")), strict=True
    )
    trained = [fitted_spectrum(omega_m, seen["omega_b"], h, n_s, 1.0) for h, n_s in ends]
    own = spectrum.sigma(_SHAPE_RADIUS) / spectrum.sigma_8
    least, most = (each.sigma(_SHAPE_RADIUS) for each in trained)
    ratio = own / min(max(own, least), most)
    if abs(ratio - 1) <= _SHAPE_LIMIT:
        return []
    return [
        f"the linear spectrum has another shape than the model {name!r} was trained for: at equal "
        f"sigma_8, its rms density within {_SHAPE_RADIUS:g} Mpc/h is {ratio:.2f} times as large "
        "(see initial.power_spectrum and cosmology.n_s)"
    ]


def unseen_cosmology(model: Model, run: Cosmology, spectrum: LinearSpectrum) -> list[str]:
    """Each difference that matters, in words. Both are judged at the run's own Ωm."""
    recipe = model.training.get("recipe")
    (low, high) = model.domain.omega_m
    # A model gets its recipe when training ends. Another Ωm has a warning of its own.
    if recipe is None or not low <= run.omega_m <= high:
        return []
    found = _growth(run, recipe, model.name)
    if recipe["initial"]["power_spectrum"] in ("eisenstein-hu", "camb"):  # a table is not kept
        found += _shape(run.omega_m, spectrum, recipe, model.name)
    return found

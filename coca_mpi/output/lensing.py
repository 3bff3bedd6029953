"""Lensing maps and their spectra, from a cone's shells. A run and `lensing` share this."""

import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from coca_mpi.analysis.mesh_reach import trusted_k
from coca_mpi.config import limits
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.cosmology.background import CRITICAL_DENSITY
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.errors import InputError
from coca_mpi.io.columns import write_columns
from coca_mpi.io.fits import write_map
from coca_mpi.output.snapshots import lensing_table
from coca_mpi.sky.lensing import (
    NEGLIGIBLE_SHARE,
    LensingMaps,
    Source,
    pixel_window,
    shear_of,
    shell_weights,
)
from coca_mpi.sky.limber import Limber
from coca_mpi.sky.shells import Shells

log = logging.getLogger(__name__)
LENSING_BYTES = 56  # of memory on the leader, for each pixel
LENSING_FILE_BYTES = 12
_CHUNK = 1 << 20  # pixels
_UNSEEN = -1.6375e30  # HEALPix's mark
_LOWEST_ELL = 50  # from which the box and the shells are judged
_TOO_FAR = 0.03  # of C_ℓ
_MOST_SHELLS = 1000
_SURE_RADIUS = 2.2  # over nside, in radians: such a cap holds a whole pixel wherever it points
_TRIED_PIXELS = 256
_REPORTED_ELL = (10, 100, 1000)  # at which the loss from omitted matter is given


def lensing_files(config: Config, number: int) -> list[Path]:
    """The convergence, the shear, the picture and the table."""
    names = f"kappa_{number:03d}.fits", f"shear_{number:03d}.fits", f"lensing_{number:03d}.png"
    return [*(Path(config.output.directory, name) for name in names), lensing_table(config, number)]


def _per_cent(share: float) -> str:
    return f"{share:.1%}" if share >= 5e-4 else "under 0.05%"


class Lens:
    """What one source sees through a run's shells. Nothing here is collective."""

    def __init__(
        self, config: Config, spectrum: LinearSpectrum, cone: Cone, shells: Shells, source: Source
    ) -> None:
        self.config = config
        self.cone = cone
        self.shells = shells
        self.source = source
        self.limber = Limber(spectrum, cone.background, source, shells)
        k_max = trusted_k(config, spectrum.sigma_8)
        self.trusted_ell = self.limber.highest_ell(k_max, config.box.cell)
        if not self._has_a_pixel():
            raise InputError(f"no pixel is wholly inside the cone: {self._room_for_a_pixel()}")
        self.lost_shares = self._lost_shares(spectrum)

    def _lost_shares(self, spectrum: LinearSpectrum) -> dict[int, float]:
        """By multipole, the share of C_ℓ that is due to matter behind the cone. It is empty if
        the cone holds the sources."""
        background = self.cone.background
        source = self.source
        if source.share_behind(self.config.lightcone.z_max or 0.0) <= NEGLIGIBLE_SHARE:
            return {}
        depth = float(background.comoving_distance(1 / (1 + source.redshifts[-1])))
        to_the_sources = self.shells._replace(farthest=depth, nside=max(_REPORTED_ELL))
        whole = Limber(spectrum, background, source, to_the_sources)
        lost = whole.share_behind(self.shells.farthest)
        shares = np.interp(np.log(_REPORTED_ELL), np.log(whole.ell), lost)
        return dict(zip(_REPORTED_ELL, shares.tolist(), strict=True))

    def _omission(self) -> str:
        """What is lost with the matter behind the cone, in words."""
        z_max = self.config.lightcone.z_max or 0.0
        losses = ", ".join(
            f"{_per_cent(share)} at l = {ell}" for ell, share in self.lost_shares.items()
        )
        return (
            f"{self.source.share_behind(z_max):.1%} of the sources {self.source.name!r} are beyond "
            f"the cone, and the matter behind z = {z_max:g} is left out. C_l loses {losses}"
        )

    def warnings(self) -> list[str]:
        limber = self.limber
        size = self.config.box.size
        found = []
        if self.lost_shares:
            found.append(self._omission())
        judged = (limber.ell >= _LOWEST_ELL) & (
            limber.ell <= max(self.trusted_ell, 1.2 * _LOWEST_ELL)
        )

        def worst(errors: np.ndarray) -> float:
            return float(errors[judged].max())

        if (error := worst(limber.thickness_error(self.shells.number))) > _TOO_FAR:
            doubled = (min(self.shells.number << n, _MOST_SHELLS) for n in range(1, 11))
            enough = next(
                (n for n in doubled if worst(limber.thickness_error(n)) < _TOO_FAR / 2),
                _MOST_SHELLS,
            )
            found.append(
                f"the shells are too thick for the sources {self.source.name!r}, and put "
                f"{error:.0%} of the power in the wrong place: set lightcone.shells = {enough}"
            )
        if (error := worst(limber.share_below(2 * np.pi / size))) > _TOO_FAR:
            found.append(
                f"the box is too small for the sources {self.source.name!r}: {error:.0%} of C_l at "
                f"l = {_LOWEST_ELL} is from waves longer than {size:g} Mpc/h. Raise box.size"
            )
        return found

    def _wholly_inside(self, pixels: np.ndarray) -> np.ndarray:
        """Whether each of these RING pixels is wholly inside the cone."""
        import healpy

        cone = self.cone
        nside = self.shells.nside
        centres = np.transpose(healpy.pix2vec(nside, pixels))
        seen = cone.sees(centres, healpy.max_pixrad(nside))
        if cone.cover and seen.any():  # its pixels may be finer, or turned
            rims = healpy.boundaries(nside, pixels[seen], 2).swapaxes(1, 2)
            rims = 0.99 * rims + 0.01 * centres[seen, None]
            seen[seen] = cone.sees(rims.reshape(-1, 3)).reshape(len(rims), -1).all(axis=1)
        return seen

    def _mask(self) -> np.ndarray:
        """The pixels that are wholly inside the cone."""
        count = self.shells.pixels
        if self.cone.sky_share == 1:
            return np.ones(count, bool)
        parts = np.array_split(np.arange(count), 1 + count // _CHUNK)
        return np.concatenate([self._wholly_inside(pixels) for pixels in parts])

    def _has_a_pixel(self) -> bool:
        """Whether any pixel is wholly inside the cone. Few need to be tried, as a rule."""
        import healpy

        cone = self.cone
        nside = self.shells.nside
        if cone.cover:
            spread = np.linspace(0, 1, _TRIED_PIXELS, endpoint=False)
            directions, _ = cone.cover.drawn(spread, np.full(_TRIED_PIXELS, 0.5))
            if self._wholly_inside(healpy.vec2pix(nside, *directions.T)).any():
                return True
        elif not 2 <= cone.half_angle * nside < _SURE_RADIUS:
            return cone.half_angle * nside >= _SURE_RADIUS
        return bool(self._mask().any())

    def _room_for_a_pixel(self) -> str:
        """Advice for a cone that holds no whole pixel."""
        cone = self.cone
        nside = self.shells.nside
        # A pixel of the cover holds a cap whose radius is a third of its side.
        radius = 1 / (3 * cone.cover.nside) if cone.cover else cone.half_angle
        enough = 1 << math.ceil(math.log2(_SURE_RADIUS / radius))
        if enough <= limits.NSIDE:
            return f"raise lightcone.nside to {enough}"
        if cone.cover:
            return "the footprint needs to be wider"
        degrees = math.ceil(100 * math.degrees(_SURE_RADIUS / nside)) / 100
        return f"no lightcone.nside is fine enough, so raise lightcone.half_angle to {degrees:g}"

    def _convergence(self, mass_of: Callable[[int], np.ndarray]) -> np.ndarray:
        background = self.cone.background
        edges = self.shells.edges
        pixels = self.shells.pixels
        weights = shell_weights(background, self.source, edges)
        means = CRITICAL_DENSITY * background.omega_cb * 4 * np.pi / 3 * np.diff(edges**3) / pixels
        kappa = np.full(pixels, -weights.sum())
        for shell in np.flatnonzero(weights).tolist():
            mass = mass_of(shell)
            for part in (slice(first, first + _CHUNK) for first in range(0, pixels, _CHUNK)):
                kappa[part] += weights[shell] / means[shell] * mass[part]
        return kappa

    def maps(self, mass_of: Callable[[int], np.ndarray]) -> LensingMaps:
        """From each shell's 10¹⁰ M☉/h in every pixel."""
        import healpy

        limber = self.limber
        nside = self.shells.nside
        mask = self._mask()
        kappa = self._convergence(mass_of)
        ell = np.arange(3 * nside)
        factors = limber.at(limber.all_over_cold, ell)
        contrast = np.where(mask, kappa - kappa.mean(where=mask), 0)
        modes = healpy.map2alm(contrast, iter=1)
        del contrast
        if np.ptp(factors) or factors[0] != 1:
            kappa *= factors[-1]
            kappa += healpy.alm2map(healpy.almxfl(modes, factors - factors[-1]), nside)
            modes = healpy.almxfl(modes, factors)
        kappa = kappa.astype(np.float32)
        shear = shear_of(modes, nside).astype(np.float32)
        kappa[~mask] = shear[:, ~mask] = np.nan
        ell = ell[2 : 2 * nside + 1]
        theory = limber.at(limber.power, ell) * pixel_window(nside, ell)
        noise = limber.shot_noise(self.config.box.cell) * factors[ell] ** 2
        measured = healpy.alm2cl(modes)[ell] / mask.mean()
        return LensingMaps(kappa, shear, mask, ell, measured, theory, noise, self.trusted_ell)

    def write(self, number: int, maps: LensingMaps) -> None:
        kappa, shear, picture, table = lensing_files(self.config, number)
        tables = as_tables(self.config)
        nside = self.shells.nside
        name = self.source.name
        cards: dict[str, Any] = {"FSKY": float(maps.mask.mean()), "BAD_DATA": _UNSEEN}
        cards |= {"Z_MEAN": self.source.mean_redshift, "LTRUST": maps.trusted_ell}
        cards |= {f"LOST{ell}": share for ell, share in self.lost_shares.items()}
        for path, titles, values in (
            (kappa, ["KAPPA"], maps.kappa[None]),
            (shear, ["GAMMA1", "GAMMA2"], maps.shear),
        ):
            row = np.dtype([(title, np.float32) for title in titles])
            parts = np.array_split(values.T, 1 + len(maps.mask) // _CHUNK)
            chunks = (np.where(np.isnan(part), np.float32(_UNSEEN), part).ravel() for part in parts)
            write_map("lensing map", path, nside, row, chunks, cards, tables)
        if self.config.output.pictures:
            from coca_mpi.io.figures import lensing_figure, save_figure

            spectra = {"The map": maps.c_ell, "Theory": maps.theory, "Shot noise": maps.shot_noise}
            title = "Sources: " + name.replace("$", r"\$")
            figure = lensing_figure(maps.kappa, self.cone.axis, spectra, maps.trusted_ell, title)
            save_figure(figure, picture, tables)
        notes = [
            f"Convergence of the sources {name}, on {maps.mask.mean():.4g} of the sky; C_l is "
            "divided by that share",
            f"It can be trusted up to l = {maps.trusted_ell}",
            "The theory is Limber's integral over halofit. It has the pixel window, as the map has",
            "The shot noise is Poisson's, which a lattice stays under; it is not subtracted",
            "pixel_window is the factor in C_l, so it is the square of healpy's pixwin",
        ]
        if self.lost_shares:
            notes.append(f"{self._omission()}. The theory leaves that matter out too")
        columns = {"l": maps.ell, "C_l": maps.c_ell, "C_l_theory": maps.theory}
        columns |= {"shot_noise": maps.shot_noise, "pixel_window": pixel_window(nside, maps.ell)}
        write_columns(table, notes, columns, tables)
        log.info("wrote %s, for %s; it can be trusted up to l = %d", kappa, name, maps.trusted_ell)

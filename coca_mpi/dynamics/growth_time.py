"""Drift-kick-drift tables in growth-factor time: FastPM and BullFrog.

The stored momentum is v = dx/dD. A step drifts by ΔD/2, sets v ← α v + (1 - α) g / D_mid, and
drifts again. FastPM (Feng et al., arXiv:1603.00476) picks α to follow the Zel'dovich approximation
exactly; BullFrog (Rampf, List & Hahn, arXiv:2409.19049) to follow 2LPT.
"""

from functools import partial

import numpy as np

from coca_mpi.cosmology.background import Background
from coca_mpi.dynamics.frames import lpt_displacement, lpt_momentum
from coca_mpi.dynamics.stages import Move, Stage


def fastpm_alphas(background: Background, times: np.ndarray) -> np.ndarray:
    """Return α = F(start) / F(end) for each step, where F = a³ (H/H0) dD/da."""
    momentum = background.growth_momentum(times)
    return momentum[:-1] / momentum[1:]


def bullfrog_alphas(background: Background, times: np.ndarray) -> np.ndarray:
    """Return α = (D2'(end) - G) / (D2'(start) - G) for each step, where ' is d/dD.

    G is the weight of Ψ2 in g / D at mid-step, (D2 - D²) / D, with D2 as the drift leaves it.
    """
    d1, d2 = background.growth(times), background.second_growth(times)
    d2_prime = background.second_growth_momentum(times) / background.growth_momentum(times)
    half_step = np.diff(d1) / 2
    d1_mid = d1[:-1] + half_step
    d2_mid = d2[:-1] + d2_prime[:-1] * half_step
    second_order_gravity = d2_mid / d1_mid - d1_mid
    return (d2_prime[1:] - second_order_gravity) / (d2_prime[:-1] - second_order_gravity)


def growth_time_stages(background: Background, method: str, times: np.ndarray) -> list[Stage]:
    """Return one stage for each step between `times`. Particles follow 2LPT until the first."""
    zero = np.zeros(2)  # weights of Ψ1 and Ψ2
    growth = background.growth(times)
    widths = np.append(np.diff(growth), 0.0)  # ΔD
    alphas_of = fastpm_alphas if method == "fastpm" else bullfrog_alphas
    alphas = alphas_of(background, times)

    def lpt(a: float) -> Move:
        return Move(x_fields=lpt_displacement(background, a), p_fields=lpt_momentum(background, a))

    def sample(step: int, a: float) -> Move:
        """v changes linearly in D across the step. The stored x is half a drift into it."""
        width = widths[step]
        change = alphas[step] - 1
        part = float(background.growth(a) - growth[step]) / width
        x_r = width * part**2 / 2
        unit = float(background.growth_momentum(a))
        x_p = width * (part - 0.5) + x_r * change
        p_p = unit * (1 + part * change)
        return Move(zero, zero, x_p=x_p, x_r=x_r, p_p=p_p, p_r=unit * part)

    start = lpt(times[0])
    velocity = start.p_fields / background.growth_momentum(times[0])
    first = Move(x_fields=start.x_fields + widths[0] / 2 * velocity, p_fields=velocity)
    stages = [Stage(None, float(times[0]), 0.0, zero, 0.0, first, lpt)]
    for step, alpha in enumerate(alphas):
        # A stage joins the second drift of its step to the first drift of the next.
        middle = growth[step] + widths[step] / 2
        drift = (widths[step] + widths[step + 1]) / 2
        advance = Move(zero, zero, x_p=drift * alpha, x_r=drift, p_p=alpha, p_r=1.0)
        a = float(background.scale_factor(middle))
        until = float(times[step + 1])
        gravity = (1 - alpha) / middle
        stages.append(Stage(a, until, gravity, zero, 0.0, advance, partial(sample, step)))
    return stages

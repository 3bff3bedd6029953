"""The transfer function with baryon wiggles of Eisenstein & Hu (1998, ApJ 496, 605)."""

import numpy as np

from coca_mpi.cosmology.background import CMB_TEMPERATURE


def transfer(k: np.ndarray, omega_m: float, omega_b: float, h: float) -> np.ndarray:
    """Return T(k) of all matter, which tends to 1 at small k. `k` is in h/Mpc.

    The comments give the numbers of the paper's equations.
    """
    k = k * h
    theta = CMB_TEMPERATURE / 2.7
    matter = omega_m * h**2
    f_b = max(omega_b / omega_m, 1e-8)
    f_c = 1 - f_b
    baryons = f_b * matter

    z_eq = 2.5e4 * matter / theta**4  # 2
    k_eq = 7.46e-2 * matter / theta**2  # 3
    b1 = 0.313 * matter**-0.419 * (1 + 0.607 * matter**0.674)
    b2 = 0.238 * matter**0.223
    z_drag = 1291 * matter**0.251 / (1 + 0.659 * matter**0.828) * (1 + b1 * baryons**b2)  # 4
    r_drag, r_eq = (31.5e3 * baryons / theta**4 / z for z in (z_drag, z_eq))  # 5
    ratio = (np.sqrt(1 + r_drag) + np.sqrt(r_drag + r_eq)) / (1 + np.sqrt(r_eq))
    horizon = 2 / (3 * k_eq) * np.sqrt(6 / r_eq) * np.log(ratio)  # 6
    k_silk = 1.6 * baryons**0.52 * matter**0.73 * (1 + (10.4 * matter) ** -0.95)  # 7
    q = k / (13.41 * k_eq)  # 10
    ks = k * horizon

    def pressureless(alpha: float, beta: float) -> np.ndarray:  # 19, 20
        logarithm = np.log(np.e + 1.8 * beta * q)
        return logarithm / (logarithm + (14.2 / alpha + 386 / (1 + 69.9 * q**1.08)) * q**2)

    a1 = (46.9 * matter) ** 0.670 * (1 + (32.1 * matter) ** -0.532)
    a2 = (12.0 * matter) ** 0.424 * (1 + (45.0 * matter) ** -0.582)
    alpha_c = a1**-f_b * a2 ** -(f_b**3)  # 11
    c1 = 0.944 / (1 + (458 * matter) ** -0.708)
    c2 = (0.395 * matter) ** -0.0266
    beta_c = 1 / (1 + c1 * (f_c**c2 - 1))  # 12
    blend = 1 / (1 + (ks / 5.4) ** 4)  # 18
    cold = blend * pressureless(1, beta_c) + (1 - blend) * pressureless(alpha_c, beta_c)  # 17

    y = (1 + z_eq) / (1 + z_drag)
    root = np.sqrt(1 + y)
    suppression = y * (-6 * root + (2 + 3 * y) * np.log((root + 1) / (root - 1)))  # 15
    alpha_b = 2.07 * k_eq * horizon * (1 + r_drag) ** -0.75 * suppression  # 14
    beta_b = 0.5 + f_b + (3 - 2 * f_b) * np.sqrt((17.2 * matter) ** 2 + 1)  # 24
    shifted = ks / np.cbrt(1 + (8.41 * matter**0.435 / ks) ** 3)  # 22, 23
    envelope = pressureless(1, 1) / (1 + (ks / 5.2) ** 2)
    envelope += alpha_b / (1 + (beta_b / ks) ** 3) * np.exp(-((k / k_silk) ** 1.4))
    return f_c * cold + f_b * envelope * np.sinc(shifted / np.pi)  # 16, 21

"""Converts the parameters of AbacusHOD (Yuan et al. 2022, MNRAS 510, 3301) to a tracer's keys.

Its error functions have √2 σ where ours have sigma_log_m, and its satellites start at κ M_cut. Its
alpha, p_max, Q and gamma are ours already.
"""

import math

from coca_mpi.errors import InputError

# For each of its parameters, the key that it gives, and the formula for the log.
PARAMETERS = {
    "logM_cut": ("log_m_min", "logM_cut"),
    "logM1": ("log_m1", "logM1"),
    "sigma": ("sigma_log_m", "√2 σ"),
    "logsigma": ("sigma_log_m", "√2 × 10^logsigma"),
    "kappa": ("log_m0", "logM_cut + log10 κ"),
    "alpha_c": ("central_velocity_bias", "alpha_c"),
    "alpha_s": ("satellite_velocity_bias", "alpha_s"),
    "ic": ("completeness", "ic"),
    "A_s": ("satellite_amplitude", "A_s"),
}
# What our models lack, by a pattern of lower-case names without underscores. At 0 each is off.
LACKING = {
    r"[abc](cent?|sat)": "assembly bias",
    r"s[vpr]?": "another profile of satellites",
}
_LEAST_LOG_MASS = 8.0  # the lowest that log_m0 takes, far below any halo


def parameter_named(name: str) -> str | None:
    """Return the entry of `PARAMETERS` that a name spells in any case, if there is one."""
    return next((each for each in PARAMETERS if each.lower() == name.lower()), None)


def key_value(parameter: str, value: float, log_m_cut: float | None) -> float:
    """Return the value of the key that one of `PARAMETERS` gives. Only kappa needs `log_m_cut`."""
    if parameter == "sigma":
        if value <= 0:
            raise InputError(f"sigma is {value:g}, so it may be log10 σ. If so, name it logsigma")
        return math.sqrt(2) * value
    if parameter == "logsigma":
        return math.sqrt(2) * 10**value
    if parameter == "kappa":
        if value < 0:
            raise InputError(f"kappa must be 0 or more, not {value:g}")
        if log_m_cut is None:
            raise InputError("kappa needs logM_cut, since the satellites start at κ M_cut")
        log_kappa = math.log10(value) if value else -math.inf
        return max(log_m_cut + log_kappa, _LEAST_LOG_MASS)
    return value

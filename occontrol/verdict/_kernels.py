"""The integral equation behind each fractional derivative, written again for the check.

The solvers take these numbers from `problem/_derivatives.py`. Only the derivative's name and its
order are read here, so that a fault there does not reach the check.
"""

from math import gamma
from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.problem._plain import PlainModel

# An interval shorter than this share of its distance has cancelling weights, and needs only a mean.
_REMOTE = 1e-4


class IntegralEquation(NamedTuple):
    """x(t) = x(0) + a f(t) + b / Γ(p) ∫ (t - s)^(p - 1) f(s) ds, with the fields a, b and p."""

    instant: float = 0.0
    weight: float = 1.0
    power: float = 1.0

    @property
    def ordinary(self) -> bool:
        return self == IntegralEquation()


def read_kernel(model: PlainModel) -> IntegralEquation:
    """Return the equation that the model's states obey. Order 1 gives the ordinary one."""
    derivative = getattr(model.problem, "derivative", None)
    order = getattr(derivative, "order", None)
    if derivative is None or order is None:
        return IntegralEquation()
    alpha = float(model.parameters[order] if isinstance(order, str) else order)
    b = 1 - alpha + alpha / gamma(alpha)  # Atangana and Baleanu's normalisation B(α)
    return {
        "Caputo": IntegralEquation(power=alpha),
        "Caputo-Fabrizio": IntegralEquation(instant=1 - alpha, weight=alpha),
        "Atangana-Baleanu": IntegralEquation((1 - alpha) / b, alpha / b, alpha),
    }[derivative.name]


def trapezoid_weights(t: Array, power: float) -> Array:
    """Return w such that w @ f is the fractional integral at t[-1] of f, linear between the t."""
    h = np.diff(t)
    back = t[-1] - t
    powers = back**power
    whole = -np.diff(powers) / power
    later = (back[:-1] * whole + np.diff(powers * back) / (power + 1)) / h
    later = np.where(h <= _REMOTE * back[1:], whole / 2, later)
    return (np.append(whole - later, 0) + np.append(0, later)) / gamma(power)

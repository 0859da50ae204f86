"""Problems whose cost is the same under every control, so that any feasible point is optimal.

Their Hessian vanishes with the multipliers, and IPOPT drifts among the optima without converging.
So it is asked for the feasible point nearest the guess z0, in the scaled unknowns:

    minimise |z - z0|² / 2  subject to the NLP's constraints.

With multipliers of zero, that point meets the optimality conditions of the NLP itself.
"""

import numpy as np

from occontrol.backend._calls import Array

from ._blocks import Places
from ._parts import Functions, joined
from ._transcription import Outcome

ROUNDING = 1e-10  # A relative change of the objective, or a scaled gradient, that counts as zero.


def has_constant_cost(functions: Functions) -> bool:
    """Whether the objective is the same in all the survey's simulations, and has no gradient.

    The gradient is taken at a random point too, since the guess may lie on a plateau.
    """
    nlp = functions.nlp
    constrained = nlp.system.ng + nlp.system.nh > 0
    if not constrained or nlp.survey.objective_spread > ROUNDING * nlp.survey.largest_objective:
        return False
    guess = nlp.arguments.z
    noise = np.random.default_rng(0).uniform(-1, 1, nlp.size)
    elsewhere = np.clip(guess + noise, nlp.arguments.lower, nlp.arguments.upper)
    return all(np.abs(functions.gradient(z)).max() < ROUNDING for z in (elsewhere, guess))


class Projection:
    """An NLP's functions, with the distance from its guess in place of the cost."""

    def __init__(self, functions: Functions) -> None:
        self.nlp = functions.nlp
        self.height = functions.height
        self.form = (functions.form, "projection")
        self.jacobian = functions.jacobian
        self.in_jacobian = functions.in_jacobian
        self._functions = functions

    def values(self, z: Array) -> tuple[Array, Array]:
        return self.gradient(z) ** 2 / 2, self._functions.values(z)[1]

    def gradient(self, z: Array) -> Array:
        return z - self.nlp.arguments.z

    def hessian(self, z: Array, of_cost: float, multipliers: Array) -> Array:
        of_rows = self._functions.hessian(z, 0.0, multipliers)
        return np.append(of_rows, np.full(len(z), of_cost))

    def in_hessian(self) -> Places:
        diagonal = np.arange(self.nlp.size)
        return joined([self._functions.in_hessian(), (diagonal, diagonal)])

    def restore_cost(self, outcome: Outcome) -> Outcome:
        """Return the same point, with the NLP's own cost and the multipliers that go with it."""
        costs = self._functions.values(outcome.z)[0]
        return outcome._replace(
            row_multipliers=np.zeros_like(outcome.row_multipliers),
            bound_multipliers=np.zeros_like(outcome.bound_multipliers),
            objectives=[float(costs.sum())] * len(outcome.objectives),
            costs=costs,
        )

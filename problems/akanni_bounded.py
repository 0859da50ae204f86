"""The problem of Akanni et al. (2024) with one constraint added, which the paper does not have."""

import occontrol as oc

from .akanni import Akanni


class AkanniBounded(Akanni):
    """Akanni's problem with u1 + u2 + u3 <= 1, so that infection cannot run backwards."""

    def path_constraints(self, v: oc.Variables) -> dict:
        return {"coverage": v.u1 + v.u2 + v.u3 <= 1}

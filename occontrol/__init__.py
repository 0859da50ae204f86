"""Optimal control for compartmental models, solved two ways and cross-checked.

The names imported here are the whole public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._catalogue import load as load
    from ._solve import solve as solve
    from .model._datafile import read_data as read_data
    from .model._declarations import Compartment as Compartment
    from .model._declarations import Control as Control
    from .model._declarations import Free as Free
    from .model._declarations import Input as Input
    from .model._declarations import Parameter as Parameter
    from .model._declarations import State as State
    from .model._errors import InputError as InputError
    from .model._errors import Interrupted as Interrupted
    from .model._errors import ModelError as ModelError
    from .model._errors import OccontrolError as OccontrolError
    from .model._errors import SolveError as SolveError
    from .model._problem import Problem as Problem
    from .model._simulate import simulate as simulate
    from .model._solution import Solution as Solution
    from .model._storage import load_solution as load_solution
    from .model._variables import Variables as Variables
    from .model._variables import integral as integral
    from .pontryagin._derive import derive as derive
    from .study._benchmark import benchmark as benchmark
    from .study._bifurcation import bifurcation as bifurcation
    from .study._contour import contour as contour
    from .study._elasticities import elasticities as elasticities
    from .study._equilibria import equilibria as equilibria
    from .study._fit import fit as fit
    from .study._positivity import positivity as positivity
    from .study._prcc import prcc as prcc
    from .study._reproduction import effective_reproduction as effective_reproduction
    from .study._reproduction import r0 as r0
    from .study._reproduction import r0_formula as r0_formula
    from .study._robustness import robustness as robustness
    from .study._scan import scan as scan
    from .study._strategies import compare_strategies as compare_strategies
    from .verify._audit import audit as audit
    from .verify._claims import Claim as Claim
    from .verify._cross_check import CrossCheck as CrossCheck
    from .verify._cross_check import cross_check as cross_check
    from .verify._printed import check_equations as check_equations
    from .verify._printed_cost import sweep_printed as sweep_printed
    from .verify._validate import validate as validate
    from .verify._weights import estimate_weights as estimate_weights

# Names load on first use, so that `occontrol --help` does not wait for CasADi.
_EXPORTS = {
    "_catalogue": ["load"],
    "_solve": ["solve"],
    "model._declarations": ["Compartment", "Control", "Free", "Input", "Parameter", "State"],
    "model._errors": ["InputError", "Interrupted", "ModelError", "OccontrolError", "SolveError"],
    "model._problem": ["Problem"],
    "model._simulate": ["simulate"],
    "model._solution": ["Solution"],
    "model._variables": ["Variables", "integral"],
    "model._datafile": ["read_data"],
    "model._storage": ["load_solution"],
    "pontryagin._derive": ["derive"],
    "verify._printed": ["check_equations"],
    "study._reproduction": ["r0", "r0_formula", "effective_reproduction"],
    "study._equilibria": ["equilibria"],
    "study._bifurcation": ["bifurcation"],
    "study._positivity": ["positivity"],
    "study._elasticities": ["elasticities"],
    "study._prcc": ["prcc"],
    "study._contour": ["contour"],
    "study._fit": ["fit"],
    "study._strategies": ["compare_strategies"],
    "study._scan": ["scan"],
    "study._robustness": ["robustness"],
    "study._benchmark": ["benchmark"],
    "verify._cross_check": ["CrossCheck", "cross_check"],
    "verify._audit": ["audit"],
    "verify._printed_cost": ["sweep_printed"],
    "verify._claims": ["Claim"],
    "verify._validate": ["validate"],
    "verify._weights": ["estimate_weights"],
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}

__version__ = "0.1.0"
__all__ = sorted(_HOME)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'occontrol' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_HOME[name]}", __name__), name)
    return globals()[name]

"""Otoo, Gyan, Adusei, Gyamfi and Osman (2023), doi:10.28919/cmbn/7971.

Global stability analysis and optimal prevention of COVID-19 spread in Ghana: a compartmental
modelling perspective.
System (27) and objective (28), with Table 3. The paper writes E, I, T and R with a subscript c.
"""

from typing import Any

import numpy as np

import occontrol as oc


def _printed_r0(v: oc.Variables) -> float:
    leaving_I = (v.mu + v.delta + v.gamma) + (1 - v.gamma)
    return v.beta * v.Lambda / (v.mu * (v.mu + v.alpha) * leaving_I)


def _recruitment_leads(results: Any) -> tuple[bool, str]:
    names = ["Lambda", "beta", "alpha", "gamma", "sigma", "delta"]
    sizes = {name: round(abs(results.value(f"elasticity {name}")), 9) for name in names}
    leaders = [name for name in names if sizes[name] == max(sizes.values())]
    return "Lambda" in leaders, "the largest: " + " and ".join(leaders)


def _stable_endemic(results: Any) -> tuple[bool, str]:
    found = [e.stability for e in oc.equilibria(results.problem) if e.kind == "endemic"]
    return found == ["stable"], ", ".join(found) or "none"


def _more_susceptible(results: Any) -> tuple[bool, str]:
    vaccinated, free = (results.value("total S", name) for name in ("vaccination", "none"))
    return vaccinated > free, f"total S is {vaccinated:.4g} against {free:.4g}"


class Otoo(oc.Problem):
    """COVID-19 in Ghana with education and vaccination."""

    horizon = 10
    assumed = ["horizon", "S", "E", "I", "T", "R"]

    S = oc.Compartment(10, label="susceptible")
    E = oc.Compartment(2, label="exposed")
    I = oc.Compartment(1, label="infected")
    T = oc.Compartment(0, label="in treatment")
    R = oc.Compartment(0, label="recovered")

    u1 = oc.Control(0, 1, label="education")
    u2 = oc.Control(0, 1, label="vaccination")

    Lambda = oc.Parameter(10, range=(10, 1000), assumed=True)
    beta = oc.Parameter(1.8980)
    alpha = oc.Parameter(1.8228)
    gamma = oc.Parameter(0.074)
    sigma = oc.Parameter(0.0083)
    delta = oc.Parameter(0.15)
    mu = oc.Parameter(0.000042578)
    rho = oc.Parameter(0.01, assumed=True)
    H1, H2, H3 = (oc.Parameter(1, assumed=True) for _ in range(3))
    D1, D2 = (oc.Parameter(10, assumed=True) for _ in range(2))

    strategies = {"education": ["u1"], "vaccination": ["u2"], "both": ["u1", "u2"]}
    infected = ["E", "I", "T"]

    def new_infections(self, v: oc.Variables) -> dict:
        return {"E": (1 - v.u1) * v.beta * v.S * v.I}

    def dynamics(self, v: oc.Variables) -> dict:
        infection = self.new_infections(v)["E"]
        return {
            "S": v.Lambda - infection - v.mu * v.S + v.rho * v.R - v.u2 * v.S,
            "E": infection - (v.mu + v.alpha) * v.E,
            "I": v.alpha * v.E - (1 - v.gamma) * v.I - (v.mu + v.delta + v.gamma) * v.I,
            "T": v.gamma * v.I - (v.mu + v.sigma) * v.T,
            "R": v.sigma * v.T + (1 - v.gamma) * v.I - (v.mu + v.rho) * v.R + v.u2 * v.S,
        }

    def running_cost(self, v: oc.Variables) -> float:
        return v.H1 * v.E + v.H2 * v.I + v.H3 * v.T + self.intervention_cost(v)

    def intervention_cost(self, v: oc.Variables) -> float:
        return (v.D1 * v.u1**2 + v.D2 * v.u2**2) / 2

    def burden(self, v: oc.Variables) -> float:
        return v.E + v.I + v.T

    def printed_adjoints(self, v: oc.Variables) -> dict:
        """Equations (34)."""
        l1, l2, l3, l4, l5 = (v[f"lambda{i}"] for i in range(1, 6))
        return {
            "S": (l1 - l2) * (1 - v.u1) * v.beta * v.I + (l1 - l5) * v.u2 + v.mu * l1,
            "E": (l2 - l3) * v.alpha + v.mu * l2 - v.H1,
            "I": (l1 - l2) * (1 - v.u1) * v.beta * v.S
            + (l3 - l5) * (1 - v.alpha)
            + (l3 - l4) * v.gamma
            + (v.mu + v.delta) * l3
            - v.H2,
            "T": (l4 - l5) * v.sigma + v.mu * l4 - v.H3,
            "R": (l5 - l1) * v.rho + v.mu * l5,
        }

    def printed_controls(self, v: oc.Variables) -> dict:
        """Equations (36)."""
        return {
            "u1": np.clip((v.lambda2 - v.lambda1) * v.beta * v.S * v.I / v.D1, 0, 1),
            "u2": np.clip((v.lambda1 - v.lambda5) * v.S / v.D2, 0, 1),
        }

    claims = [
        oc.Claim.r0_formula("Section 4", _printed_r0),
        oc.Claim.fact("Theorem 2", "the endemic equilibrium is stable", _stable_endemic),
        oc.Claim.sign("Table 2", "elasticity", {
            "Lambda": "+", "beta": "+", "alpha": "+", "gamma": "-", "sigma": "+", "delta": "+",
        }),
        oc.Claim.fact("Table 2", "no index there exceeds that of Lambda", _recruitment_leads),
        oc.Claim.fact("Section 8.2", "vaccination leaves more susceptible", _more_susceptible),
        *(
            oc.Claim.ranking(where, [name, "none"], by=quantity)
            for where, name in (("Section 8.2", "vaccination"), ("Section 8.3", "education"))
            for quantity in ("total E", "total I")
        ),
        oc.Claim.ranking("Section 9", ["education", "vaccination"]),
    ]  # fmt: skip

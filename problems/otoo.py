"""Otoo, Gyan, Adusei, Gyamfi and Osman (2023), doi:10.28919/cmbn/7971.

Global stability analysis and optimal prevention of COVID-19 spread in Ghana: a compartmental
modelling perspective.
System (27) and objective (28), with Table 3. The paper writes E, I, T and R with a subscript c.
"""

import numpy as np

import occontrol as oc


class Otoo(oc.Problem):
    """COVID-19 in Ghana with education and vaccination."""

    horizon = 10  # assumed

    # Assumed: all five initial values.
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

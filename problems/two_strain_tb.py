"""Source: maptor/maptor@37978d9 examples/two-strain_tuberculosis_model."""

import occontrol as oc


class TwoStrainTB(oc.Problem):
    """Case finding and case holding against ordinary and resistant tuberculosis."""

    horizon = 5

    S = oc.Compartment(19000)
    Tr = oc.Compartment(250)
    L1 = oc.Compartment(9000)
    I1 = oc.Compartment(1000)
    L2 = oc.Compartment(500)
    I2 = oc.Compartment(250)
    u1 = oc.Control(0.05, 0.95)
    u2 = oc.Control(0.05, 0.95)
    beta1 = oc.Parameter(13)
    beta2 = oc.Parameter(13)
    betas = oc.Parameter(0.029)
    mu = oc.Parameter(0.0143)
    k1 = oc.Parameter(0.5)
    k2 = oc.Parameter(1)
    r1 = oc.Parameter(2)
    r2 = oc.Parameter(1)
    p = oc.Parameter(0.4)
    q = oc.Parameter(0.1)
    N = oc.Parameter(30000)
    B1 = oc.Parameter(50)
    B2 = oc.Parameter(500)

    reference = {"objective": 5152.0731, "rtol": 1e-4, "origin": "published"}

    def dynamics(self, v: oc.Variables) -> dict:
        return {
            "S": v.mu * v.N - v.beta1 * v.S * v.I1 / v.N - v.betas * v.S * v.I2 / v.N - v.mu * v.S,
            "Tr": v.u1 * v.r1 * v.L1
            - v.mu * v.Tr
            + (1 - (1 - v.u2) * (v.p + v.q)) * v.r2 * v.I1
            - v.beta2 * v.Tr * v.I1 / v.N
            - v.betas * v.Tr * v.I2 / v.N,
            "L1": v.beta1 * v.S * v.I1 / v.N
            - (v.mu + v.k1) * v.L1
            - v.u1 * v.r1 * v.L1
            + (1 - v.u2) * v.p * v.r2 * v.I1
            + v.beta2 * v.Tr * v.I1 / v.N
            - v.betas * v.L1 * v.I2 / v.N,
            "I1": v.k1 * v.L1 - (v.mu + v.r2) * v.I1,
            "L2": (1 - v.u2) * v.q * v.r2 * v.I1
            - (v.mu + v.k2) * v.L2
            + v.betas * (v.S + v.L1 + v.Tr) * v.I2 / v.N,
            "I2": v.k2 * v.L2 - v.mu * v.I2,
        }

    def running_cost(self, v: oc.Variables) -> float:
        return v.L2 + v.I2 + 0.5 * v.B1 * v.u1**2 + 0.5 * v.B2 * v.u2**2

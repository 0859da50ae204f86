"""Small epidemic models whose R0, equilibria and bifurcations are known in closed form."""

import occontrol as oc


def variant(base, **members):
    return type(base.__name__, (base,), members)()


class SIR(oc.Problem):
    """No births or deaths, so every state without infection is an equilibrium."""

    horizon = 120
    S, I, R = oc.Compartment(990), oc.Compartment(10), oc.Compartment(0)
    u = oc.Control(0, 1)
    beta = oc.Parameter(0.3, range=(0.2, 0.6))
    gamma = oc.Parameter(0.1, range=(0.05, 0.15))
    infected = ["I"]

    def new_infections(self, v):
        return {"I": (1 - v.u) * v.beta * v.S * v.I / (v.S + v.I + v.R)}

    def dynamics(self, v):
        new = SIR.new_infections(self, v)["I"]
        return {"S": -new, "I": new - v.gamma * v.I, "R": v.gamma * v.I}

    def burden(self, v):
        return v.I


class Outbreak(SIR):
    def disease_free(self, v):
        return {"S": 1000, "R": 0}


class SEIR(oc.Problem):
    """Births, deaths, and a tally of deaths that never settles."""

    horizon = 100
    S, E, I, R, D = (oc.Compartment(size) for size in (900, 0, 10, 0, 0))
    Lambda, mu, beta, sigma, gamma = (oc.Parameter(x) for x in (20, 0.01, 2e-4, 0.2, 0.1))
    infected = ["E", "I"]

    def new_infections(self, v):
        return {"E": v.beta * v.S * v.I}

    def dynamics(self, v):
        return {
            "S": v.Lambda - v.beta * v.S * v.I - v.mu * v.S,
            "E": v.beta * v.S * v.I - (v.sigma + v.mu) * v.E,
            "I": v.sigma * v.E - (v.gamma + v.mu) * v.I,
            "R": v.gamma * v.I - v.mu * v.R,
            "D": v.mu * (v.S + v.E + v.I + v.R),
        }


class VectorHost(oc.Problem):
    """A constant number of hosts, and vectors that grow logistically to K (1 - m / r)."""

    horizon = 100
    Sh, Ih, Sv, Iv = (oc.Compartment(size) for size in (990, 10, 50, 0))
    a, b, gamma, m, r = (oc.Parameter(x) for x in (0.3, 0.2, 0.05, 0.1, 0.5))
    K = oc.Parameter(5000, range=(100, 1e6))
    infected = ["Ih", "Iv"]

    def new_infections(self, v):
        bites = v.a / (v.Sh + v.Ih)
        return {"Ih": bites * v.b * v.Sh * v.Iv, "Iv": bites * v.Sv * v.Ih}

    def dynamics(self, v):
        new, vectors = self.new_infections(v), v.Sv + v.Iv
        return {
            "Sh": v.gamma * v.Ih - new["Ih"],
            "Ih": new["Ih"] - v.gamma * v.Ih,
            "Sv": v.r * vectors * (1 - vectors / v.K) - new["Iv"] - v.m * v.Sv,
            "Iv": new["Iv"] - v.m * v.Iv,
        }


class TwoStrains(oc.Problem):
    horizon = 100
    S, I1, I2 = (oc.Compartment(size) for size in (0.9, 0.05, 0.05))
    beta1, beta2, mu, gamma = (oc.Parameter(x) for x in (0.6, 0.4, 0.02, 0.18))
    infected = ["I1", "I2"]

    def new_infections(self, v):
        return {"I1": v.beta1 * v.S * v.I1, "I2": v.beta2 * v.S * v.I2}

    def dynamics(self, v):
        new = self.new_infections(v)
        rates = {name: new[name] - (v.mu + v.gamma) * v[name] for name in new}
        return {"S": v.mu * (1 - v.S) - sum(new.values()), **rates}


class LimitedTreatment(oc.Problem):
    """SIS with saturating treatment. Endemic states solve β (1 - I/N) = γ + r / (1 + k I/N).

    The bifurcation is backward exactly when r k > γ + r.
    """

    horizon = 100
    S, I = oc.Compartment(990), oc.Compartment(10)
    beta, gamma, r, k = (oc.Parameter(x) for x in (0.45, 0.1, 0.4, 10))
    infected = ["I"]

    def new_infections(self, v):
        return {"I": v.beta * v.S * v.I / (v.S + v.I)}

    def dynamics(self, v):
        recovery = v.gamma + v.r / (1 + v.k * v.I / (v.S + v.I))
        net = self.new_infections(v)["I"] - recovery * v.I
        return {"S": -net, "I": net}

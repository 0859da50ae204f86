"""Problems and helpers shared by the tests of printing, deriving and checking equations."""

import shutil
import subprocess

import numpy as np
import pytest

import occontrol as oc

HOSTILE = r"50% of $cost_1 & {more} #2 \input{x} ^~ $<é> β 病 @"


class Everything(oc.Problem):
    """Every feature at once: 100% of them."""

    start_time = 1
    horizon = 29
    maximize = True

    S = oc.Compartment(990, label=HOSTILE)
    I_H = oc.Compartment(10, upper=300)
    stock = oc.State(5, final=2)
    u = oc.Control(0, 0.8, hold=7, label="weekly policy")
    effort = oc.Control(0, None)
    dose_ = oc.Control(-1, 1, off=0.25)
    harvest = oc.Control(0, 2)
    beta1 = oc.Parameter(3e-7, assumed=True, label=HOSTILE)
    beta_1 = oc.Parameter(0.5)
    lambda1 = oc.Parameter(1 / 14)
    season = oc.Input([0, 10, 30], [1, 2, 1], interpolation="step", label="contacts")
    strategies = {"a_b & c": ["u", "effort"], "none": []}

    def dynamics(self, v):
        infection = v.beta1 * v.season * (1 + np.cos(2 * np.pi * v.t / 365)) * v.S * v.I_H
        return {
            "S": -(1 - v.u) * infection + np.where(v.t < 10, v.beta_1 * v.S, 0.3 * v.S**2),
            "I_H": (1 - v.u) * infection - np.minimum(v.lambda1 * v.I_H, 20) - v.effort,
            "stock": np.abs(v.stock) * v.dose_ - v.harvest * v.stock,
        }

    def running_cost(self, v):
        return np.log(1 + v.effort) - v.I_H - v.u**2 - np.abs(v.dose_) + v.harvest

    def terminal_cost(self, v):
        return v.S**2 - oc.integral(v.I_H) ** 2

    def path_constraints(self, v):
        return {HOSTILE: v.effort * v.S <= 40, "balance": v.dose_ == v.harvest}

    def terminal_constraints(self, v):
        return {"budget": oc.integral(v.u * v.S) <= 100, "left": v.S >= 3 * v.I_H}


def compile_latex(document, fragments, folder):
    """Run pdfLaTeX, and fail on an error or on a line that runs into the margin."""
    if shutil.which("pdflatex") is None:
        pytest.skip("pdflatex is not installed")
    source = document.replace(r"\end{document}", "\n".join(fragments) + r"\end{document}")
    (folder / "page.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-1500:]
    assert "Overfull \\hbox" not in run.stdout, run.stdout[-1500:]

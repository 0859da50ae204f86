"""The direct methods: RK4 multiple shooting and Radau collocation, solved or accepted by IPOPT."""

from contextlib import suppress

from occontrol.backend._calls import Array
from occontrol.discretisation._schemes import Scheme
from occontrol.discretisation._trajectory import Trajectory
from occontrol.methods._run import Failed, Run
from occontrol.optimality._arcs import Structure
from occontrol.optimality._residuals import Residuals
from occontrol.optimality._survey import Survey
from occontrol.problem._limits import MOST_CHOSEN_INTERVALS
from occontrol.tracing._system import System

from ._blocks import general_rows
from ._explore import Exploration
from ._newton import newton
from ._parts import Functions
from ._searches import judged, solved
from ._switching import with_exact_switches
from ._transcription import IPOPT, Movable, Outcome, Transcription

# Beyond this, collocation is the cheaper way to the tolerance, unless constraints set the mesh.
_MOST_RK4_INTERVALS = 5000


class Direct:
    def __init__(self, system: System, survey: Survey, scheme: Scheme, run: Run) -> None:
        self.system, self.survey, self.scheme, self.run = system, survey, scheme, run
        # A linear control has no curvature for Newton's method to work with.
        self._newton_helps = not (survey.linear & ~system.held).any()
        self._improved = False
        self._by_newton: tuple[Trajectory, Functions, Outcome] | None = None
        self.name = "collocation" if scheme.implicit else "direct"
        no_better_way = scheme.implicit or general_rows(system, survey).any()
        self.most_intervals = MOST_CHOSEN_INTERVALS if no_better_way else _MOST_RK4_INTERVALS

    def starts(self) -> list[Array]:
        return self.survey.starts

    def explore(self, starts: list[Array]) -> list[Trajectory]:
        given = self.system, self.survey, self.scheme, self.run
        return Exploration(self.name, *given, starts).optima()

    def _nlp(self, guess: Trajectory, movable: Movable | None = None) -> Transcription:
        return Transcription(self.system, self.survey, self.scheme, guess, True, movable)

    def improve(self, guess: Trajectory) -> Trajectory:
        nlp, self._by_newton = self._nlp(guess), None
        # The first guess may be exact too, but then it is a neighbouring problem's optimum.
        refining, self._improved = guess.exact and self._improved, True
        if self._newton_helps:
            with suppress(Failed):
                functions = Functions(nlp, chained=True)
                outcome = newton(functions, self.run, refining)
                self._by_newton = nlp.result(outcome, self.run), functions, outcome
                return self._by_newton[0]
            self._newton_helps = not guess.exact
        return solved(nlp, self.run)

    def confirm(self, optimum: Trajectory) -> Trajectory:
        """IPOPT has the last word: it judges the point that Newton reached, or else solves."""
        if optimum.exact and optimum.route[-1].optimiser == IPOPT:
            return optimum
        # Another candidate may have been improved since this one was.
        latest = self._by_newton
        if latest and latest[0].x is optimum.x and judged(*latest[1:], self.run).solved:
            return optimum.reached_by(IPOPT, 0)
        return solved(self._nlp(optimum), self.run)

    def sharpen(self, found: Residuals, structure: Structure) -> Trajectory | None:
        self.run.say(f"{self.name}: optimising {len(structure.switches)} switching times")

        def solve(guess: Trajectory, movable: Movable) -> Trajectory:
            return solved(self._nlp(guess, movable), self.run)

        return with_exact_switches(found, structure, self.run.tol, solve)

"""Each method's time and evaluations on the problems that it is for."""

from bench.solves import SOLVES, Solve
from bench.suite._base import CheckedSolve


class Methods(CheckedSolve):
    params = (list(SOLVES),)
    param_names = ("case",)

    def build(self, case: str) -> Solve:
        return SOLVES[case].build()

    def time_solve(self, case: str) -> None:
        self.solve.run()

    def track_evaluations(self, case: str) -> int:
        return self.solve.result.nfev

    track_evaluations.unit = "evaluations"

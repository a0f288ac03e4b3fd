"""Time and memory as n and m grow."""

from bench.instances import dense_lcp, interior_system
from bench.memory import peak_bytes
from bench.solves import Solve
from bench.suite._base import CheckedSolve
from bench.timing import fresh
from fastsifb.problems import sparse_cubic


class DenseVariables(CheckedSolve):
    params = ([10, 100, 1000],)
    param_names = ("n",)

    def build(self, n: int) -> Solve:
        return Solve(dense_lcp(n))

    def time_solve(self, n: int) -> None:
        self.solve.run()


class SparseVariables(CheckedSolve):
    params = ([1000, 100_000],)
    param_names = ("n",)

    def build(self, n: int) -> Solve:
        return Solve(sparse_cubic(n, rng=0))

    def time_solve(self, n: int) -> None:
        self.solve.run()

    def peakmem_solve(self, n: int) -> None:
        self.solve.run()

    def track_bytes_per_variable(self, n: int) -> float:
        """The solve's own allocations, which the interpreter's share hides in `peakmem_solve`."""
        self.solve.problem = fresh(self.solve.problem)
        return peak_bytes(self.solve.run)[0] / n

    track_bytes_per_variable.unit = "bytes"


class Components(CheckedSolve):
    params = (["parallel", "cyclic", "adaptive"], [30, 1000])
    param_names = ("method", "m")

    def build(self, method: str, m: int) -> Solve:
        return Solve(interior_system(m), method)

    def time_solve(self, method: str, m: int) -> None:
        self.solve.run()

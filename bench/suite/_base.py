"""What the benchmarks of whole solves share."""

from bench.solves import Solve


class CheckedSolve:
    """Subclasses give `build`. The first solve compiles; the answer of the last is checked."""

    timeout = 300  # room to compile in a new environment
    repeat = (3, 10, 2.0)

    def build(self, *params: object) -> Solve:
        raise NotImplementedError

    def setup(self, *params: object) -> None:
        self.solve = self.build(*params)
        self.solve.run()

    def teardown(self, *params: object) -> None:
        self.solve.check()

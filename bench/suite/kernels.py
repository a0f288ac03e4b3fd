"""The kernels, 100 calls at a time."""

from bench.kernels import KERNELS, SIZES


class Kernels:
    params = (list(KERNELS), SIZES)
    param_names = ("kernel", "n")
    timeout = 300
    repeat = (3, 10, 1.0)

    def setup(self, kernel: str, n: int) -> None:
        self.case = KERNELS[kernel](n)
        self.code = self.case.run()

    def time_kernel(self, kernel: str, n: int) -> None:
        self.code = self.case.run()

    def teardown(self, kernel: str, n: int) -> None:
        self.case.check(self.code)

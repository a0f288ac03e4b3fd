"""Times the kernels: `pytest bench/test_kernels.py --benchmark-enable`. A round is 100 calls of one."""

import pytest

from bench.kernels import KERNELS, SIZES


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("name", KERNELS)
def test_kernel(benchmark, name, n):
    case = KERNELS[name](n)
    benchmark.group = f"n = {n}"
    case.check(benchmark(case.run))

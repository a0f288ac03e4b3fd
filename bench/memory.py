"""The memory that a call allocates."""

import tracemalloc
from typing import Any

from bench.timing import Call


def peak_bytes(call: Call) -> tuple[int, Any]:
    """The peak of what a call holds in arrays and Python objects, and what it returned.

    Kernels cannot allocate, so this leaves out only the inner workspace of SciPy's sparse factorizations.
    """
    tracemalloc.start()
    try:
        value = call()
        return tracemalloc.get_traced_memory()[1], value
    finally:
        tracemalloc.stop()

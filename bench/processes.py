"""Programs whose cost shows only in a new process."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import fastsifb
from bench.checks import WrongAnswer
from bench.timing import clock

FIRST_SOLVE = """
import fastsifb as fs

result = fs.solve_lcp([[2.0, 1.0], [-1.0, 2.0]], [-2.0, 3.0])
assert result.success and abs(result.x - [1.0, 0.0]).max() < 1e-6, result
"""

TRIVIAL_KERNEL = """
import numba
import scipy.linalg


@numba.njit(cache=True)
def successor(x):
    return x + 1.0


assert successor(1.0) == 2.0
"""


def write_program(source: str, path: Path) -> Path:
    """Save a program; Numba caches only what is defined in a file."""
    path.write_text(source)
    return path


def run_program(path: Path, **environment: str) -> None:
    """Run a program, which checks its own answer, on the same fastsifb as this process."""
    package = {"PYTHONPATH": str(Path(fastsifb.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, path], env=os.environ | package | environment, capture_output=True, text=True
    )
    if done.returncode:
        raise WrongAnswer(f"{path.name} failed:\n{done.stderr}")


def cold_first_solve() -> float:
    """The seconds that a process takes over its first solve when no kernel is cached."""
    with tempfile.TemporaryDirectory() as folder:
        program = write_program(FIRST_SOLVE, Path(folder, "first_solve.py"))
        return clock(lambda: run_program(program, NUMBA_CACHE_DIR=folder)).seconds

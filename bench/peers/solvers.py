"""Other people's solvers. Each function returns a call that gives x; a missing package raises ImportError.

Data is put in the form that a solver wants before the clock starts. An iterative solver is first run with the
independent check at every iterate, and then timed for just that many iterations with no stopping test at all.
"""

import itertools
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse

from bench import plain
from bench.baselines import Baseline, Stop
from bench.datasets import QuadraticProgram
from bench.reference import identity
from bench.timing import Call
from fastsifb.problems import Instance

CAP = 3.0  # seconds for one solve
_UNLIMITED = 10**9
_DAQP_INFINITY = 1e30
_DAQP_EQUALITY = 5

Iterate = Callable[[int, Callable[[np.ndarray], None] | None], np.ndarray]


class _Done(Exception):
    pass


def lemke(instance: Instance) -> Call:
    """quantecon's compiled Lemke method."""
    from quantecon.optimize import lcp_lemke

    M, q = _clean(instance.data["M"], instance.data["q"])
    lcp_lemke(np.eye(2), -np.ones(2))  # compiles it
    return lambda: lcp_lemke(M, q).z


def daqp_vi(instance: Instance, **settings: float) -> Call:
    """DAQP on an affine variational inequality over Gx <= h, or over x >= 0 as simple bounds."""
    import daqp

    data, n = instance.data, len(instance.x0)
    if "G" in data:
        sides = data["G"], data["h"], np.full(len(data["h"]), -_DAQP_INFINITY)
    else:
        sides = np.empty((0, n)), np.full(n, _DAQP_INFINITY), np.zeros(n)
    arrays = _clean(np.squeeze(data["M"]), np.squeeze(data["q"]), *sides)
    return lambda: np.asarray(daqp.solve(*arrays, is_avi=True, **settings)[0])


def daqp_qp(program: QuadraticProgram, **settings: float) -> Call:
    """DAQP on a QP, made dense."""
    import daqp

    A, row_lo, row_hi, lb, ub = program.constraints
    upper, lower = (
        np.clip(np.r_[side], -_DAQP_INFINITY, _DAQP_INFINITY) for side in ((ub, row_hi), (lb, row_lo))
    )
    sense = np.where(upper == lower, _DAQP_EQUALITY, 0).astype(np.intc)
    arrays = _clean(program.P.toarray(), program.q, A.toarray(), upper, lower)
    settings = {"time_limit": CAP, "iter_limit": _UNLIMITED, **settings}
    return lambda: np.asarray(daqp.solve(*arrays, sense.copy(), **settings)[0])


def clarabel_qp(program: QuadraticProgram, **changes: float) -> Call:
    """Clarabel on a QP, set-up included."""
    import clarabel

    A, row_lo, row_hi, lb, ub = program.constraints
    rows = sparse.vstack([A, sparse.eye_array(len(lb))], format="csr")
    lo, hi = np.r_[row_lo, lb], np.r_[row_hi, ub]
    equal = lo == hi
    upper, lower = np.isfinite(hi) & ~equal, np.isfinite(lo) & ~equal
    stacked = sparse.csc_matrix(sparse.vstack([rows[equal], rows[upper], -rows[lower]]))
    sides = np.r_[hi[equal], hi[upper], -lo[lower]]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(upper.sum() + lower.sum())]
    P, settings = sparse.csc_matrix(sparse.triu(program.P)), clarabel.DefaultSettings()
    for name, value in {"verbose": False, "time_limit": CAP, **changes}.items():
        setattr(settings, name, value)
    return lambda: np.array(clarabel.DefaultSolver(P, program.q, stacked, sides, cones, settings).solve().x)


def pyproximal_gradient(instance: Instance, is_right: Stop, acceleration: str | None) -> Call:
    """PyProximal's proximal gradient method with the step 1/L, where L is given to it free."""
    import pyproximal

    class Smooth(pyproximal.ProxOperator):
        """The plain gradient, which is quicker than PyProximal's L2 through PyLops."""

        def grad(self, x: np.ndarray) -> np.ndarray:
            return instance.operators[0](x)

    data = instance.data
    curvature = 0.25 if "y" in data else 1.0  # the most that the logistic loss and the square have
    step = 1 / (curvature * np.linalg.norm(data["M"], 2) ** 2)
    terms = Smooth(None, True), pyproximal.L1(sigma=data["weight"])

    def iterate(count: int, watch: Callable | None) -> np.ndarray:
        options = {"tau": step, "niter": count, "acceleration": acceleration, "callback": watch}
        return pyproximal.optimization.primal.ProximalGradient(*terms, instance.x0.copy(), **options)

    return _just_enough(iterate, is_right)


def suppy_halfspaces(instance: Instance, is_right: Stop, algorithm: str, **settings: float) -> Call:
    """One of SUPPy's projection methods for Gx <= h, set-up included."""
    from suppy import feasibility

    def iterate(count: int, watch: Callable | None) -> np.ndarray:
        method = getattr(feasibility, algorithm)(instance.data["G"], instance.data["h"], **settings)
        x = instance.x0.copy()
        for _ in range(count):
            x = method.project(x)
            if watch is not None:
                watch(x)
        return x

    return _just_enough(iterate, is_right)


def numpy_baseline(instance: Instance, is_right: Stop, baseline: Baseline) -> Call:
    """A first-order method in plain NumPy, with quadprog for polyhedra."""
    components = plain.components(instance)
    start = instance.x0 if "weight" in instance.data else plain.projector(instance)(instance.x0)

    def iterate(count: int, watch: Callable | None) -> np.ndarray:
        x = start
        for x in itertools.islice(baseline.steps(components, start, identity), count):
            if watch is not None:
                watch(x)
        return x

    return _just_enough(iterate, is_right)


def _just_enough(iterate: Iterate, is_right: Stop) -> Call:
    """A run of as many iterations as reach a right answer; TimeoutError if they alone pass the cap."""
    count, deadline = 0, perf_counter() + CAP

    def watch(x: np.ndarray) -> None:
        nonlocal count, deadline
        count, paused = count + 1, perf_counter()
        if is_right(x):
            raise _Done
        if paused > deadline:
            raise TimeoutError
        deadline += perf_counter() - paused

    with suppress(_Done):
        iterate(_UNLIMITED, watch)
    return lambda: iterate(count, None)


def _clean(*arrays: Any) -> list[np.ndarray]:
    return [np.ascontiguousarray(array, dtype=float) for array in arrays]

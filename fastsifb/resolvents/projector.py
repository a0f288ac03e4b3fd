"""Projection onto a polyhedron: which solver gets a point, and who takes over when it fails.

small   inside?  ->  (quadprog)  ->  the active-set solver  ->  quadprog  ->  the multiplier solver
large   inside?  ->  Hildreth's sweeps from the last multipliers  ->  the multiplier solver
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fastsifb.kernels import codes
from fastsifb.kernels.active_set import ActiveSet, new_active_set
from fastsifb.kernels.arrays import Vector
from fastsifb.kernels.control import Control, call_python, spend
from fastsifb.kernels.halfspaces import (
    ROUNDING,
    Halfspaces,
    apply_duals,
    clip_to_bounds,
    hildreth_sweep,
    most_violated,
)
from fastsifb.kernels.jit import call, entry, kernel
from fastsifb.kernels.matrix import entries, rows_of
from fastsifb.kernels.node import Binder, Node, invoke
from fastsifb.kernels.slope import Slope, add_term
from fastsifb.kernels.struct import struct
from fastsifb.kernels.vector import copy, fill, is_finite, norm
from fastsifb.lifted.constraints import Constraints
from fastsifb.resolvents.base import select_zero
from fastsifb.resolvents.quadprog_guess import check_size, quadprog_duals

# The active-set solver keeps a dense row for each active constraint. It may use this many numbers
# (10 MB, a fraction of a second for a cold start), or a few times what dense input takes anyway.
_FACTOR_ENTRIES = 1_250_000
# Sweeps go on while each round of this many shrinks the change fourfold.
_SWEEPS_PER_ROUND = 20


class UnitRows(NamedTuple):
    matrix: Any
    lengths: Vector

    def system(self, lo: Vector, hi: Vector, bounds: tuple[Vector, Vector] | None) -> Halfspaces:
        lo, hi = lo / self.lengths, hi / self.lengths
        if bounds is not None:
            lo, hi = np.concatenate([lo, bounds[0]]), np.concatenate([hi, bounds[1]])
        count = len(self.lengths)
        system = Halfspaces(rows=rows_of(self.matrix), count=count, bounded=bounds is not None, lo=lo, hi=hi)
        system.duals, system.values = np.zeros(len(lo)), np.empty(count)
        system.work, system.unit = entries(self.matrix) + len(lo), self
        return system


def unit_rows(rows: Any) -> UnitRows:
    """Rows scaled to length one. A zero row stays, and is met always or never."""
    if isinstance(rows, np.ndarray):
        lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        if (
            not 1e-140 < lengths.min(initial=1.0) <= lengths.max(initial=1.0) < 1e140
        ):  # squares left the range
            lengths = np.hypot.reduce(rows, axis=1, initial=0.0)
        lengths[lengths == 0] = 1.0
        return UnitRows(rows / lengths[:, None], lengths)
    counts = np.diff(rows.indptr)
    lengths = np.zeros(len(counts))
    lengths[counts > 0] = np.hypot.reduceat(np.abs(rows.data), rows.indptr[:-1][counts > 0])
    lengths[lengths == 0] = 1.0
    data = rows.data / np.repeat(lengths, counts)
    return UnitRows(scipy.sparse.csr_array((data, rows.indices, rows.indptr), shape=rows.shape), lengths)


def is_small(rows: Any, constraints: int, n: int) -> bool:
    return min(constraints, n) * n <= max(_FACTOR_ENTRIES, 4 * entries(rows))


@struct
class Projector(Node):
    control: Control
    system: Halfspaces
    active: ActiveSet | None
    epoch: int
    inside: int  # the last point was
    quadprog_first: int
    ask_quadprog: int  # ids of Python functions that work from y
    ask_multipliers: int
    y: Vector
    x: Vector

    def seed(self, row_duals: Vector, bound_duals: Vector) -> None:
        """Start the next projection from multipliers in the user's units."""
        system = self.system
        system.duals[: system.count] = row_duals * system.unit.lengths
        if system.bounded:
            system.duals[system.count :] = bound_duals
        self.epoch = self.control.epoch
        if self.active is not None:
            self.active.reseed = 1

    def inherit(self, old: "Projector") -> None:
        """Take over the factor and multipliers of a projector with the same rows."""
        same_sides = np.array_equal(
            np.isinf([self.system.lo, self.system.hi]), np.isinf([old.system.lo, old.system.hi])
        )
        if same_sides:
            self.system.duals[:], self.active, self.epoch = old.system.duals, old.active, old.epoch
            if self.active is not None:
                self.active.system = self.system

    def multipliers(self, y: Vector) -> int:
        """Project y so as to leave its multipliers in `system.duals`."""
        return invoke(self, self.apply, y, np.empty(len(y)))


def bind_projector(binder: Binder, system: Halfspaces, n: int, projector: str) -> Projector:
    node = Projector(
        work=2 * system.work, control=binder.control, system=system, y=np.empty(n), x=np.empty(n)
    )
    node.rescuers = _rescuers(system, binder.control, node.y, node.x)
    node.ask_quadprog, node.ask_multipliers = map(id, node.rescuers)
    if projector == "quadprog":
        check_size(system, n)
        node.quadprog_first = 1
    if not is_small(system.unit.matrix, len(system.lo), n):
        return binder.node(node, _project_large, select=select_zero)
    node.active = new_active_set(system, n)
    return binder.node(node, _project_small, select=select_zero, derive=_derive)


def _rescuers(system: Halfspaces, control: Control, y: Vector, x: Vector) -> tuple[Any, Any]:
    """The two steps that run in Python: quadprog's guess at the multipliers, and the multiplier solver."""

    def ask_quadprog() -> int:
        duals = quadprog_duals(system, y)
        system.duals[:] = 0.0 if duals is None else duals
        return codes.OK

    def ask_multipliers() -> int:
        from fastsifb.lifted.projection import project

        count, free = system.count, np.full(len(y), np.inf)
        lb, ub = (system.lo[count:], system.hi[count:]) if system.bounded else (-free, free)
        rows = system.unit.matrix if count else scipy.sparse.csr_array((0, len(y)))
        constraints = Constraints(rows, system.lo[:count], system.hi[:count], lb, ub)
        found = project(constraints, y, system.duals[:count].copy(), control.poll)
        if found is None or _misses_rows(constraints, y, found.x):
            return codes.INEXACT
        x[:] = found.x
        system.duals[:] = np.concatenate([found.row_duals, found.bound_duals])[: len(system.duals)]
        return codes.OK

    return ask_quadprog, ask_multipliers


def _misses_rows(constraints: Constraints, y: Vector, x: Vector) -> bool:
    """Whether x passed a relative test only because it, or y, is so large that rounding hides the sides."""
    rows, lo, hi, _, _ = constraints
    sides, values = np.abs(np.concatenate(constraints[1:])), rows @ x
    size = sides[sides < np.inf].max(initial=0.0) or np.abs(y).max()
    size += min(np.abs(x).max(), np.abs(y).max())
    return bool(np.maximum(values - hi, lo - values).max(initial=0.0) > 1e-6 * size)


@kernel
def _take_if_inside(node: Projector, y: Vector, out: Vector) -> bool:
    if node.epoch != node.control.epoch:
        node.epoch = node.control.epoch
        fill(node.system.duals, 0.0)
        if node.active:
            node.active.size = node.active.reseed = 0
    copy(y, out)
    node.inside = most_violated(node.system, y, y[:0])[0] < 0
    return node.inside != 0


@kernel
def _ask(node: Projector, function: int, y: Vector) -> int:
    copy(y, node.y)
    return call_python(node.control, function)


@kernel
def _finish(node: Projector, code: int, y: Vector, out: Vector) -> int:
    if code == codes.INEXACT:
        code = _ask(node, node.ask_multipliers, y)
        copy(node.x, out)
    clip_to_bounds(node.system, out)
    return code


@entry
def _project_small(node: Projector, y: Vector, out: Vector, beta: float) -> int:
    code, active = codes.OK, node.active
    if active and not _take_if_inside(node, y, out):
        code = codes.INEXACT if node.quadprog_first else call(active.solve, active, y, out, node.control)
        if code == codes.INEXACT:
            code, active.reseed = _ask(node, node.ask_quadprog, y), 1
            if code == codes.OK:
                code = call(active.solve, active, y, out, node.control)
    return _finish(node, code, y, out)


@kernel
def _sweep_to_convergence(node: Projector, y: Vector, out: Vector) -> int:
    apply_duals(node.system, out)
    settled, before = ROUNDING * (norm(y) + norm(out)), np.inf
    while True:  # the change shrinks geometrically or the loop ends
        change = np.inf
        for _ in range(_SWEEPS_PER_ROUND):
            change = hildreth_sweep(node.system, out)
            code = spend(node.control, node.work)
            if change <= settled or code != codes.OK:
                return code
        if not change < 0.25 * before:
            return codes.INEXACT
        before = change


@entry
def _project_large(node: Projector, y: Vector, out: Vector, beta: float) -> int:
    code = codes.OK if is_finite(y) else codes.NONFINITE
    if code == codes.OK and not _take_if_inside(node, y, out):
        if node.quadprog_first:
            code = _ask(node, node.ask_quadprog, y)
        if code == codes.OK:
            code = _sweep_to_convergence(node, y, out)
    return _finish(node, code, y, out)


@entry
def _derive(node: Projector, y: Vector, J: Vector, beta: float, slope: Slope, at: int) -> int:
    fill(slope.diagonal[at : at + len(y)], 1.0)
    active = node.active
    if active and not node.inside:
        for k in range(active.size):
            copy(active.Q[k], add_term(slope, -1.0, at, len(y)))
    return codes.OK

"""Chooses the methods for a problem, and their sizes, from its structure.

Costs are counted in multiply-adds, never timed, so that a solve is repeatable. "auto" starts with the
adaptive method unless a Newton solve costs only a few of its sweeps, and changes over when progress predicts
a gain.
"""

import enum
from typing import NamedTuple

from fastsifb.kernels import memory
from fastsifb.kernels.cuts import cuts_workspace
from fastsifb.methods.binding import Binding
from fastsifb.methods.elimination import elimination_workspace
from fastsifb.methods.nearest import nearest_workspace
from fastsifb.methods.problem import Problem
from fastsifb.methods.settings import PRINTED, Settings
from fastsifb.resolvents.projector import Projector

_MAX_ITER = 100_000
_COMMON_VECTORS = 20  # of the run, the judge and the trial
_MEMORY = 50  # differences for Anderson acceleration; skew operators gain from more

_SMALL = 150  # up to this order a dense factorization beats a sparse one called through Python
_MOST_DIFFERENCES = 1000  # beyond this order, Krylov steps replace a Jacobian by differences
_NEWTON_STEPS = 7  # in a typical solve
_LAPACK_SPEED = 3.0  # multiply-adds in the time that a kernel streams through one
_SWEEP_OVERHEAD = 2_000
_PYTHON_OVERHEAD = 2e8  # of a solve through SciPy's sparse factorizations
_FEW_SWEEPS = 60  # the adaptive method seldom finishes in fewer


class Use(enum.Enum):
    ONCE = enum.auto()
    REPEATED = enum.auto()  # a factorization is worth more, since later solves keep it
    COMPILED = enum.auto()  # repeated, and with no help from Python


class NewtonPlan(NamedTuple):
    dense: bool
    single: bool  # one inclusion, and no X beside it
    affine: bool
    slope_size: tuple[int, int] | None  # None where differences stand in for Jacobians


class Plan(NamedTuple):
    """Everything that shapes an engine. Problems with equal plans can use the same one."""

    settings: Settings
    n: int
    m: int
    max_iter: int
    ring: tuple[str, ...]  # the methods, each handing over to the next and the last to the first
    lanes: int = 1
    memory: int = 0
    projects: bool = False
    rival: float = 0.0
    newton: NewtonPlan | None = None
    free_start: bool = False


def check_workspace(problem: Problem, n: int, settings: Settings) -> None:
    """Refuse what cannot fit, before anything is compiled or allocated."""
    m, method = problem.m, settings.method
    needed = float(_COMMON_VECTORS * n)
    advice = "use fewer variables"
    if method == "parallel":
        needed, advice = (
            needed + cuts_workspace(m, n),
            'use method="cyclic" or "adaptive", which store no cuts',
        )
    elif method == "nearest":
        needed += nearest_workspace(n, _cut_capacity(n, m, settings))
        advice = 'lower `memory`, or use method="adaptive" if any solution will do'
    elif settings.memory:
        needed, advice = (
            needed + (2.0 * n + min(settings.memory, n)) * min(settings.memory, n),
            "lower `memory`",
        )
    memory.require(needed, f'method="{method}" with n={n:,} and m={m:,}', advice)


def make_plan(binding: Binding, settings: Settings, use: Use = Use.ONCE) -> Plan:
    n, m, method = binding.n, len(binding.pairs), settings.method
    max_iter = settings.max_iter
    if max_iter is None:
        max_iter = max(_MAX_ITER, 2000 * m) if method == "cyclic" else _MAX_ITER
    if method in PRINTED:
        return Plan(settings, n, m, max_iter, (method,), binding.lanes)
    X = binding.system.X
    projects = X is not None and (binding.confined or not binding.over_one_set or X.work <= 10 * n)
    if method == "nearest":
        return Plan(
            settings, n, m, max_iter, ("nearest", "polish"), 1, _cut_capacity(n, m, settings), projects
        )
    work = binding.work + sum(c.B.work if c.B else n for c in binding.components)
    plan = Plan(settings, n, m, max_iter, ("adaptive",), 1, _anderson_memory(n, work, settings), projects)
    return plan if method == "adaptive" else _with_newton(plan, binding, work, use)


def _cut_capacity(n: int, m: int, settings: Settings) -> int:
    wanted = min(20_000, 2_000_000 // n) if settings.memory is None else settings.memory
    return max(wanted, 2 * m + 4)


def _anderson_memory(n: int, work: int, settings: Settings) -> int:
    """Long vectors get less, so that acceleration costs about what the operators do."""
    if settings.memory is not None:
        return min(settings.memory, n)
    if n <= 2000:
        return min(n, 2 * _MEMORY if n <= 500 else _MEMORY)
    return max(5, min(_MEMORY, work // (3 * n)))


def _with_newton(plan: Plan, binding: Binding, work: int, use: Use) -> Plan:
    newton, repeated = _newton_plan(binding, use is Use.COMPILED), use is not Use.ONCE
    operators = [A for A, _ in binding.pairs if A is not None]
    interior = use is not Use.COMPILED and all(A._has_jacobian for A in operators)
    interior = interior and any(B._is_set for B in binding.sets())
    rows_first = False
    if interior and (newton is None or not newton.dense):
        # The rows of a large polyhedron go into multipliers; projecting at every step would cost more.
        interior = binding.polyhedron is not None
        rows_first = binding.polyhedron is not None and len(binding.polyhedron.lo) > 0
    order = ("interior", "newton") if rows_first else ("newton", "interior")
    stages = tuple(stage for stage in order if (interior if stage == "interior" else newton))
    if not stages:
        if plan.settings.method == "newton":
            raise ValueError(
                'method="newton" cannot form its steps here: a system this large needs a Jacobian for every '
                'A and B, and compiled code needs dense ones; give `jac`, or use method="auto"'
            )
        return plan
    sweep = work + 3 * plan.memory * plan.n + 20 * plan.m * plan.n + _SWEEP_OVERHEAD
    rival = max(_newton_cost(plan, newton, work) / sweep, 5.0)
    projector = any(isinstance(c.B, Projector) for c in binding.components[:1])
    keeps_factors = repeated and newton is not None and newton.dense and newton.single
    eager = rival <= _FEW_SWEEPS or (rows_first and projector) or keeps_factors
    if plan.settings.method == "newton" or eager:
        free_start = stages[0] == "interior" and not binding.confined and not repeated
        ring, rival = (*stages, "adaptive"), max(rival / 4, 20.0)
        return plan._replace(ring=ring, rival=round(rival), newton=newton, free_start=free_start)
    return plan._replace(ring=("adaptive", *stages), rival=round(rival), newton=newton)


def _newton_plan(binding: Binding, compiled: bool) -> NewtonPlan | None:
    """How Newton's linear systems are to be formed and solved; None if there is no affordable way."""
    n, system = binding.n, binding.system
    single = len(binding.pairs) == 1 and system.constraint is None
    members = list(zip(binding.components, binding.pairs, strict=True))
    members += [(system.constraint, (None, binding.X))] if system.constraint else []
    terms = numbers = 0
    affine, analytic, holds_dense = True, True, False
    sizes: dict[int, tuple[int, int] | None] = {id(None): (0, 0)}
    for c, (A, B) in members:
        if c.sweeps:
            return None
        if B is not None and id(B) not in sizes:
            sizes[id(B)] = B._slope_size(n)
        size = sizes[id(B)]
        c.analytic = size is not None and (A is None or (A._derivable if compiled else A._has_jacobian))
        if c.analytic and size is not None:
            terms, numbers = max(terms, size[0]), max(numbers, size[1])
        analytic &= bool(c.analytic)
        affine &= A is None or A._is_affine
        holds_dense |= A is not None and A._is_dense
        if A is not None and A._has_jacobian and not A._derivable and A._foreign:
            holds_dense |= n <= _MOST_DIFFERENCES  # a user's jac, of unknown form until it is called
    dense = n <= _SMALL or holds_dense or (not analytic and n <= _MOST_DIFFERENCES)
    dense = dense and 8 * (elimination_workspace(n, terms) + n * n) < memory.capacity() / 2
    dense = dense and (analytic or not single or n <= _MOST_DIFFERENCES)
    if compiled and not dense:
        return None
    if single:
        return NewtonPlan(dense, True, affine, (terms, numbers) if analytic else None)
    return NewtonPlan(dense, False, affine, (terms, numbers)) if dense or analytic else None


def _newton_cost(plan: Plan, newton: NewtonPlan | None, work: int) -> float:
    n = plan.n
    if newton is None or not newton.dense:
        return _PYTHON_OVERHEAD + 1000.0 * work
    products = 4 * plan.m if not newton.single else 0.5
    step = n**3 / 3 * products / _LAPACK_SPEED + 10 * plan.m * n * n + 3 * work
    if newton.slope_size is None:
        step += n * work / 2  # about every other step forms a Jacobian
    return _NEWTON_STEPS * step

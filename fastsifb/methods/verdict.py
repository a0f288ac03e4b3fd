"""Decides whether a point is a solution. Only a target can say SOLVED besides; see docs/statuses.md."""

import numpy as np

from fastsifb.kernels import codes
from fastsifb.kernels.arrays import EPS, Vector
from fastsifb.kernels.jit import call, entry, kernel
from fastsifb.kernels.struct import Struct, struct
from fastsifb.kernels.vector import fill, max_distance, max_norm, norm
from fastsifb.methods.probe import (
    evaluate_nearby,
    extent,
    natural_step,
    scatter,
    steepness,
    steepness_toward_J,
)
from fastsifb.methods.system import (
    Component,
    System,
    Trial,
    backward,
    component_at,
    component_count,
    evaluate,
    forward_backward,
    has_operator,
    read_gauge,
    resolve,
)

MEASURE, STRICT, TO_THE_FLOOR = range(3)

# The floor is the residual's change when each entry of x moves by this much of itself: its last 12 bits.
FLOOR = 2.0**-40
# One perturbation can miss a direction by chance, about once in a thousand; four do not.
_PATTERNS = 4
# The floor rises with x. It excuses no residual above this share of the data, or an iterate that has run
# far away would pass. Tolerances that rise with x alone rise by at most the margin.
_FLOOR_CAP, _MARGIN = 1e-10, 100.0
# x0 may itself be an iterate that ran away, so as data it excuses only a few dozen of its rounding errors.
_START_SHARE = 32 * EPS / _FLOOR_CAP


@struct
class Judge(Struct):
    judge: int  # address of `_judge`
    under_floor: int  # address of `_under_floor`
    trial: Trial
    floor: Vector
    tol: float
    start: float  # max |x0|
    slope: float  # of the component being judged


def new_judge(trial: Trial, tol: float) -> Judge:
    floor = np.empty(len(trial.p))
    return Judge(judge=_judge.address, under_floor=_under_floor.address, trial=trial, floor=floor, tol=tol)


@kernel
def _size_of_data(judge: Judge, c: Component, x: Vector) -> tuple[int, float, float]:
    """The size of A's values and of the problem's lengths, seen from halfway to the origin.

    An iterate that runs away along a null direction inflates neither. Overwrites y, g and b.
    """
    trial, half = judge.trial, judge.trial.y
    values, lengths = max_norm(trial.a), _START_SHARE * judge.start
    for j in range(len(x)):
        half[j] = 0.5 * x[j]
    code = resolve(c, half, trial.g, 1.0)
    if code == codes.OK:
        code = evaluate(c, trial.g, trial.b, trial)
    if code == codes.OK:
        return code, np.maximum(values, max_norm(trial.b)), np.maximum(lengths, max_distance(half, trial.g))
    return code if code in (codes.RAISED, codes.FAULT) else codes.OK, values, lengths


@entry
def _under_floor(judge: Judge, c: Component, x: Vector) -> int:
    """SOLVED if rounding explains each entry of the residual above tol, after `backward` with beta 1."""
    trial, floor = judge.trial, judge.floor
    step, y, J, near, value = 4 * EPS * max_norm(x), trial.y, trial.J, trial.g, trial.b
    fill(floor, judge.tol)
    for pattern in range(1, _PATTERNS + 1):
        code = evaluate_nearby(c, FLOOR, step, pattern, trial)
        for j in range(len(x)):
            y[j] = (near[j] - value[j]) * (1.0 + FLOOR * scatter(j, pattern + _PATTERNS))
        if code == codes.OK:
            code = resolve(c, y, near, 1.0)
        if code != codes.OK:
            return codes.OK if code == codes.NONFINITE else code
        for j in range(len(x)):
            floor[j] = np.maximum(floor[j], abs(near[j] - J[j]) + FLOOR * abs(x[j]) + step)
    for j in range(len(x)):
        if not abs(trial.d[j]) <= floor[j]:
            return codes.OK
    code, values, lengths = _size_of_data(judge, c, x)
    if code != codes.OK:
        return code
    size = np.maximum(np.maximum(values, lengths), judge.slope * np.minimum(1.0 + lengths, max_norm(x)))
    return codes.SOLVED if trial.length <= np.maximum(_MARGIN * judge.tol, _FLOOR_CAP * size) else codes.OK


@kernel
def _keep_normal(system: System, c: Component, beta: float, trial: Trial) -> None:
    if c.normal_row >= 0:
        normal, y, J = system.normals[c.normal_row], trial.y, trial.J
        for j in range(len(y)):
            normal[j] = (y[j] - J[j]) / beta


@kernel
def _in_own_units(judge: Judge, system: System, c: Component, x: Vector, beta: float) -> int:
    """SOLVED if the step that is 1 in the units of A barely moves x."""
    tol = np.maximum(judge.tol, FLOOR)
    code = backward(c, x, beta, judge.trial)
    if code == codes.OK and judge.trial.length > tol * extent(x):
        code, slope = steepness_toward_J(c, judge.trial)
        if code != codes.OK or slope * beta <= 1.0:
            return code
        beta = 1.0 / slope
        code = backward(c, x, beta, judge.trial)
    _keep_normal(system, c, beta, judge.trial)
    step = judge.trial.length
    if code != codes.OK or step > tol * extent(x):
        return code
    if step <= _MARGIN * tol:
        return codes.SOLVED
    code, values, lengths = _size_of_data(judge, c, x)  # x is large; the data must be too
    if code != codes.OK:
        return code
    return codes.SOLVED if step <= _MARGIN * tol * np.maximum(beta * values, lengths) else codes.OK


@kernel
def _judge_residual(judge: Judge, system: System, c: Component, x: Vector, strictness: int) -> int:
    """SOLVED or OK for one component, after `backward` with beta 1."""
    trial = judge.trial
    residual, outside = trial.length, max_distance(x, trial.p) if c.guarded else 0.0
    if residual > judge.tol and strictness == STRICT:
        return codes.OK
    code, judge.slope = steepness(c, trial)
    # A was evaluated at p; what it could differ by at x counts against the tolerance.
    unseen = (1.0 + judge.slope) * outside if outside > FLOOR * max_norm(x) else 0.0
    if code != codes.OK or unseen > judge.tol:
        return code
    beta = natural_step(judge.slope, trial)
    if not has_operator(c) and not c.is_set and residual > 0.0:
        beta = extent(x) / np.maximum(residual, 1e-200)  # the units are those of B alone
    if residual + unseen > judge.tol:
        code = call(judge.under_floor, judge, c, x) if strictness == TO_THE_FLOOR else codes.OK
        if code != codes.SOLVED:
            return code
    elif beta <= 1.0:
        return codes.SOLVED
    return _in_own_units(judge, system, c, x, beta)


@kernel
def _judge_component(judge: Judge, system: System, c: Component, strictness: int) -> tuple[int, float]:
    trial, x = judge.trial, system.x
    code, violation = read_gauge(c, x, trial), trial.length
    if not violation <= np.maximum(judge.tol, 16 * EPS * norm(x) if strictness == TO_THE_FLOOR else 0.0):
        strictness = MEASURE
    if c.sweeps or code != codes.OK:
        return codes.SOLVED if code == codes.OK and strictness != MEASURE else code, violation
    code = forward_backward(c, x, 1.0, trial)
    if code != codes.OK:
        return code, np.nan
    residual = max_distance(x, trial.J)
    if trial.length > np.maximum(2.0 * residual, judge.tol):  # x is so large that it swallows the step
        residual = trial.length
    residual = np.maximum(violation, residual)
    _keep_normal(system, c, 1.0, trial)
    return codes.OK if strictness == MEASURE else _judge_residual(judge, system, c, x, strictness), residual


@struct
class Measurement(Struct):
    judge: Judge
    system: System


@entry
def measure(request: Measurement) -> int:
    """Fill in the residuals at system.x, for Python."""
    return call(request.judge.judge, request.judge, request.system, MEASURE)


@entry
def _judge(judge: Judge, system: System, strictness: int) -> int:
    """Fill in every residual at system.x. Returns SOLVED, OK for not solved, or a failure."""
    fill(system.residuals, np.nan)
    system.at_floor = 0
    m, verdict = len(system.components), codes.SOLVED
    for i in range(component_count(system)):
        code, residual = _judge_component(judge, system, component_at(system, i), strictness)
        if i < m:
            system.residuals[i] = residual
            system.at_floor |= residual > judge.tol
        if code == codes.OK or code == codes.NONFINITE:
            verdict, strictness = codes.OK, MEASURE
        elif code != codes.SOLVED:
            return code
    return verdict

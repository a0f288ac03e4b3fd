"""The adaptive cut: a search on beta itself, and a halfspace from the resolvent's own element of B.

With J = R(x - beta a, beta) and d = x - J, the vector g = d + beta (A(J) - a) is beta times an element of
(A + B)(J), so <g, y - J> <= 0 holds every solution. It cuts x off by a margin once beta |A(J) - a| <= 0.9 |d|.
"""

import numpy as np

from fastsifb.kernels import codes
from fastsifb.kernels.arrays import Vector
from fastsifb.kernels.control import LINE_SEARCH, enter, leave
from fastsifb.kernels.jit import entry, kernel
from fastsifb.kernels.struct import Struct, struct
from fastsifb.kernels.vector import add_scaled, copy, dot, max_norm, norm, scale
from fastsifb.methods.probe import extent
from fastsifb.methods.system import Component, Trial, backward, evaluate, has_operator

_ACCEPTED = 0.9
_AIM = 0.7  # the ratio that a new beta aims at, leaving room for the next point
_ROOMY = 1e-3  # below this ratio beta is raised at once, so it is never far too small
# A step longer than this many times the size of x would leave J few correct digits.
_LONGEST = 1e6
_LARGEST_BETA = 1e200
_TRIES = 200  # each changes beta by up to a hundredfold, which spans the floating-point range


@struct
class Steps(Struct):
    search: int  # address of `_search`
    accepted: Vector  # each component's last beta,
    proposed: Vector  # and where its next search starts


def new_steps(m: int) -> Steps:
    accepted, proposed = np.empty((2, m))
    return Steps(search=_search.address, accepted=accepted, proposed=proposed)


@kernel
def _try(c: Component, x: Vector, beta: float, trial: Trial) -> tuple[int, float]:
    """The ratio beta |A(J) - a| / |d|, infinite if A is not finite at J. Leaves b = beta (A(J) - a)."""
    code = backward(c, x, beta, trial)
    if code == codes.OK and trial.length == 0.0:
        return code, 0.0
    if code == codes.OK:
        code = evaluate(c, trial.J, trial.b, trial)
    if code != codes.OK:
        return codes.OK if code == codes.NONFINITE else code, np.inf
    add_scaled(trial.b, -1.0, trial.a)
    scale(trial.b, beta)
    return code, np.minimum(norm(trial.b) / norm(trial.d), 1e300)


@kernel
def _room(c: Component, x: Vector, beta: float, trial: Trial) -> float:
    """The factor by which beta may grow."""
    if not has_operator(c) and c.is_set:
        return 1.0
    reach = np.maximum(beta * max_norm(trial.a), trial.length)
    return np.minimum(_LONGEST * extent(x) / reach, _LARGEST_BETA / beta)


@kernel
def _settle(steps: Steps, i: int, c: Component, x: Vector, trial: Trial) -> int:
    beta, may_grow, shorter, hit_nonfinite = steps.proposed[i], True, 0.0, False
    for _ in range(_TRIES):
        code, ratio = _try(c, x, beta, trial)
        if code != codes.OK or trial.length == 0.0:
            return codes.NONFINITE if hit_nonfinite and code == codes.OK else code
        if ratio > _ACCEPTED:
            may_grow, hit_nonfinite = False, hit_nonfinite or ratio == np.inf
            beta *= 0.2 if ratio == np.inf else np.maximum(0.01, np.minimum(_AIM / ratio, _AIM))
            continue
        if hit_nonfinite and trial.length < 1e-14 * max_norm(x):  # x is at the edge of where A is finite
            return codes.NONFINITE
        room = _room(c, x, beta, trial) if ratio < _AIM else 1.0
        lengthens = beta < 1.0 or trial.length > 2.0 * shorter
        if ratio < _ROOMY and may_grow and lengthens and room >= 100.0:
            beta, shorter = 100.0 * beta, trial.length
            continue
        growth = np.minimum(np.minimum(10.0 if ratio < 0.01 else 1.5, _AIM / ratio), room)
        steps.accepted[i], steps.proposed[i] = beta, beta * growth if lengthens and growth > 1.0 else beta
        copy(trial.d, trial.g)
        add_scaled(trial.g, 1.0, trial.b)
        trial.depth = dot(trial.g, trial.d)
        return code
    return codes.NONFINITE if hit_nonfinite else codes.STALLED


@entry
def _search(steps: Steps, i: int, c: Component, x: Vector, trial: Trial) -> int:
    """After `forward`: leave the cut of component i in g and depth, with depth 0 if x solves it."""
    trial.depth = 0.0
    previous = enter(c.control, LINE_SEARCH)
    code = _settle(steps, i, c, x, trial)
    leave(c.control, previous)
    return code

"""First-order methods that need no Lipschitz constant, in plain NumPy, to compare evaluation counts with.

All are called as ``method(components, x0, stop, project, max_evaluations)``. `stop(x)` is asked at every
iterate and is not counted; `project` is the projection onto X, which x0 goes through first.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.linalg import norm

from bench.reference import Component, Map, identity

Stop: TypeAlias = Callable[[np.ndarray], bool]
_Steps: TypeAlias = Callable[[Sequence[Component], np.ndarray, Map], Iterator[np.ndarray]]

_ACCEPTED_RATIO = 0.9  # of beta |A(x) - A(J)| to |x - J|; convergence needs it below 1
_ROOMY_RATIO = 0.5  # below this, beta can grow by _GROWTH and should still be accepted
_GROWTH = 1.5
_RELAXATION = 1.7
_PHI = 1.5
_LARGEST_STEP = 1e12  # the theory needs a bound; this one is out of reach of operators scaled by 1e-6
_PROBE_STEP = 1e-6  # short enough for the first difference quotient to be local


class Outcome(NamedTuple):
    """The last iterate, the evaluations of any one A_i, and whether `stop` was met."""

    x: np.ndarray
    nfev: int
    success: bool


class _Trial(NamedTuple):
    """An accepted forward-backward step from x to J."""

    J: np.ndarray
    A_x: np.ndarray
    A_J: np.ndarray
    beta: float
    next_beta: float


class _OutOfEvaluations(Exception):
    pass


@dataclass
class _Budget:
    """Counts evaluations, and ends a run at the limit even from inside a line search."""

    limit: int
    used: int = 0

    def counted(self, A: Map) -> Map:
        def evaluate(x: np.ndarray) -> np.ndarray:
            if self.used >= self.limit:
                raise _OutOfEvaluations
            self.used += 1
            return A(x)

        return evaluate


@dataclass(frozen=True)
class Baseline:
    """A method, given by the generator of its iterates."""

    steps: _Steps

    def __call__(
        self,
        components: Sequence[Component],
        x0: np.ndarray,
        stop: Stop,
        project: Map = identity,
        max_evaluations: int = 100_000,
    ) -> Outcome:
        budget = _Budget(max_evaluations)
        counted = [component._replace(A=budget.counted(component.A)) for component in components]
        x = project(np.array(x0, dtype=float))
        iterates = self.steps(counted, x, project)
        with suppress(_OutOfEvaluations):
            while not stop(x):
                x = next(iterates)
            return Outcome(x, budget.used, success=True)
        return Outcome(x, budget.used, success=False)


@Baseline
def extragradient(components: Sequence[Component], x: np.ndarray, project: Map) -> Iterator[np.ndarray]:
    """Korpelevich's extragradient method with backtracking, for one component."""
    component, beta = _only(components), 1.0
    while True:
        trial = _backtrack(component, x, beta)
        x, beta = component.resolvent(x - trial.beta * trial.A_J, trial.beta), trial.next_beta
        yield x


@Baseline
def golden_ratio(components: Sequence[Component], x: np.ndarray, project: Map) -> Iterator[np.ndarray]:
    """Malitsky's adaptive golden ratio algorithm (aGRAAL), for one component: one evaluation a step."""
    A, resolvent, _ = _only(components)
    A_x = A(x)
    probe = resolvent(x - _PROBE_STEP * A_x, _PROBE_STEP)
    inverse_slope = _inverse_slope(x - probe, A_x - A(probe))
    step, theta, average = (inverse_slope if 0 < inverse_slope < np.inf else 1.0), 1.0, x
    while True:
        local_bound = _PHI * theta / (4 * step) * inverse_slope**2
        next_step = min((1 / _PHI + 1 / _PHI**2) * step, local_bound, _LARGEST_STEP)
        step, theta = next_step, _PHI * next_step / step
        average = ((_PHI - 1) * x + average) / _PHI
        previous, A_previous = x, A_x
        x = resolvent(average - step * A_x, step)
        yield x
        A_x = A(x)
        inverse_slope = _inverse_slope(x - previous, A_x - A_previous)


@Baseline
def relaxed_adaptive(components: Sequence[Component], x: np.ndarray, project: Map) -> Iterator[np.ndarray]:
    """The adaptive step without acceleration: over-project onto each component's cut through J in turn."""
    betas = [1.0] * len(components)
    while True:
        for i, component in enumerate(components):
            trial = _backtrack(component, x, betas[i])
            d, betas[i] = x - trial.J, trial.next_beta
            if d.any():
                g = d / trial.beta - trial.A_x + trial.A_J
                x = project(x - _RELAXATION * (g @ d) / (g @ g) * g)
            yield x


def _backtrack(component: Component, x: np.ndarray, beta: float) -> _Trial:
    """Halve beta until A changes little between x and J. A value that is not finite fails the test."""
    A_x = component.A(x)
    while True:
        J = component.resolvent(x - beta * A_x, beta)
        A_J = component.A(J)
        change, distance = beta * norm(A_x - A_J), norm(x - J)
        if change <= _ACCEPTED_RATIO * distance:
            has_room = change < _ROOMY_RATIO * distance
            return _Trial(J, A_x, A_J, beta, min(_GROWTH * beta, _LARGEST_STEP) if has_room else beta)
        beta /= 2


def _inverse_slope(step: np.ndarray, change: np.ndarray) -> float:
    return float(norm(step) / norm(change)) if change.any() else np.inf


def _only(components: Sequence[Component]) -> Component:
    if len(components) != 1:
        raise ValueError(f"this method solves one inclusion, not a system of {len(components)}")
    return components[0]

"""Affine variational inequalities: interior-point steps, polished once the active set shows."""

from collections.abc import Generator, Iterator

import numpy as np

from fastsifb.lifted.barrier import Barrier, Iterate
from fastsifb.lifted.model import Model, Point
from fastsifb.lifted.polish import EXACT, polish

# A polished point with this error has the right active set, or one that is as good.
FINAL = 1e-11
_ITERATIONS = 200
# Steps allowed without halving the merit or the gap: more means no solution, or no more accuracy.
_PATIENCE = 15
# Polishing is first tried at this merit, and again each time the merit has fallen a hundredfold.
_FIRST_POLISH = 1e-8
_POLISH_ROUNDS = 4
# A run that ends above this merit may have started too small: the start has to dominate the solution.
_JAMMED = 1e-10
_FARTHER = 1e5


def solutions(model: Model, guess: np.ndarray) -> Iterator[tuple[Point, float]]:
    """Ever better points with their errors; only the last may have an error above ``FINAL``."""
    best, best_error, pending = Point(guess, np.zeros(len(model.lower))), np.inf, True
    for point, active in _attempts(Barrier(model), guess):
        polished = polish(model, point, active, _POLISH_ROUNDS)
        point, error = min(polished, (point, model.error(point)), key=lambda pair: pair[1])
        if error < best_error:
            best, best_error, pending = point, error, error > FINAL
            if not pending:
                yield best, best_error
        if best_error <= EXACT:
            break
    if pending:
        yield best, best_error


def _attempts(barrier: Barrier, guess: np.ndarray) -> Iterator[tuple[Point, np.ndarray]]:
    """The checkpoints of a first run and, if it jammed, of one from much farther inside."""
    x, s, z = start = barrier.start(guess, inside=False)
    if (yield from _checkpoints(barrier, start)) > _JAMMED:
        yield from _checkpoints(barrier, Iterate(x, _FARTHER * s, np.where(s > 0, _FARTHER * z, z)))


def _checkpoints(barrier: Barrier, iterate: Iterate) -> Generator[tuple[Point, np.ndarray], None, float]:
    """The iterates worth polishing, each with a guess of the active sides; returns the least merit."""
    threshold, idle = _FIRST_POLISH, 0
    records = np.full(2, np.inf)
    best, best_merit = None, np.inf
    for _ in range(_ITERATIONS):
        before, iterate = iterate, iterate.moved(*barrier.direction(iterate))
        merit = barrier.merit(iterate)
        if not np.isfinite(merit):
            break
        if merit < best_merit or merit <= threshold:
            best, best_merit = (barrier.point(iterate), barrier.active(before, iterate)), merit
        if best and merit <= threshold:
            yield best
            best, threshold = None, merit / 100
        progress = np.array([merit, barrier.gap(iterate)])
        improved = progress < records / 2
        records[improved] = progress[improved]
        idle = 0 if improved[0] else idle + (0.5 if improved[1] else 1)
        if idle >= _PATIENCE or merit == 0:
            break
    if best:
        yield best
    return float(records[0])

"""The test problems' resolvents in plain NumPy, for judging answers and for the baselines."""

import numpy as np

from bench.reference import Component, Map, polyhedron_projector, variational_components
from fastsifb.problems import Instance


def nonnegative(x: np.ndarray) -> np.ndarray:
    """The projection onto x >= 0."""
    return np.maximum(x, 0.0)


def soft_threshold(y: np.ndarray, amount: float) -> np.ndarray:
    """The prox of amount * |x|_1."""
    return y - np.clip(y, -amount, amount)


def simplices_projector(sizes: np.ndarray, totals: np.ndarray) -> Map:
    """The projection onto a product of simplices, which sorts all blocks at once as the rows of one array."""
    counts = np.arange(1, np.max(sizes) + 1)
    used, padded = counts <= np.c_[sizes], np.full((len(sizes), len(counts)), -np.inf)

    def project(y: np.ndarray) -> np.ndarray:
        padded[used] = y
        sums = np.sort(padded, axis=1)[:, ::-1].cumsum(axis=1)
        return nonnegative(y - np.repeat(((sums - np.c_[totals]) / counts).max(axis=1), sizes))

    return project


def projector(instance: Instance) -> Map:
    """The projection onto the one set of an instance: Gx <= h, the route flows, or else x >= 0."""
    data = instance.data
    if "G" in data:
        return polyhedron_projector(data["G"], data["h"])
    if "demand" in data:
        return simplices_projector(data["routes_per_pair"], data["demand"])
    return nonnegative


def components(instance: Instance) -> list[Component]:
    """The components of an instance whose B is an L1 penalty, or a set that `projector` knows."""
    if weight := instance.data.get("weight"):
        return [Component(A, lambda y, beta: soft_threshold(y, beta * weight)) for A in instance.operators]
    return variational_components(instance.operators, projector(instance))

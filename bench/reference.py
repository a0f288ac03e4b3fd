"""Algorithms 1 and 2 of R. Diaz Millan, "Two algorithms for solving systems of inclusion problems".

Plain NumPy and quadprog, as printed, neither slowed nor tuned. The tests hold the compiled methods to these
iterate by iterate, and the benchmarks time them against these. Nothing here imports fastsifb.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import quadprog

Map: TypeAlias = Callable[[np.ndarray], np.ndarray]

# Below this fraction of the step a trial point is x to rounding, so the search has nowhere left to go.
_SMALLEST_STEP = 1e-18

# With a target, tol bounds the error and says nothing of residuals: a component is then satisfied only
# if J is x up to rounding.
_ROUNDING = 1e-14


class Component(NamedTuple):
    """One inclusion 0 in A(x) + B(x). `selection(z)` is an element of B(z): 0 suits any normal cone."""

    A: Map
    resolvent: Callable[[np.ndarray, float], np.ndarray]
    selection: Map = np.zeros_like


class Cut(NamedTuple):
    """The halfspace <g, y - z> <= 0, which holds every solution of the component that gave it."""

    component: int
    g: np.ndarray
    z: np.ndarray


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `parallel` and `cyclic`.

    Attributes:
        beta: a number, a sequence (cycled) or a function of the iteration k, counted from 0.
        theta: the factor by which the Armijo search shortens its step.
        delta: the constant of the Armijo test.
        order: for `cyclic`, one period of the paper's rho, as 0-based indices.
        target: a known solution; the run stops within `tol` of it, in the 2-norm.
        tol: without a target, a component is satisfied when the max-norm of x - J is at most this.
        max_iter: the limit on iterations.
        record: whether to keep the iterates and cuts.
    """

    beta: float | Sequence[float] | Callable[[int], float] = 1.0
    theta: float = 0.5
    delta: float = 0.1
    order: Sequence[int] | None = None
    target: np.ndarray | None = None
    tol: float = 1e-8
    max_iter: int = 100_000
    record: bool = False

    def beta_at(self, k: int) -> float:
        """The step of iteration k."""
        if callable(self.beta):
            return self.beta(k)
        return self.beta if isinstance(self.beta, int | float) else self.beta[k % len(self.beta)]


@dataclass
class Run:
    """The state of a run, and at its end the result.

    If recorded, `iterates[k]` is x after k iterations and `cuts[k]` lists the cuts made at that point.
    """

    x: np.ndarray
    options: Options
    success: bool = False
    nit: int = 0
    nfev: int = 0
    iterates: list[np.ndarray] = field(default_factory=list)
    cuts: list[list[Cut]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._arrive()

    def unfinished(self) -> bool:
        """Whether to make another iteration."""
        return not self.success and self.nit < self.options.max_iter

    def advance(self, x: np.ndarray, cuts: list[Cut]) -> None:
        """End an iteration at x."""
        self.x = x
        self.nit += 1
        if self.options.record:
            self.cuts.append(cuts)
        self._arrive()

    def _arrive(self) -> None:
        if self.options.record:
            self.iterates.append(self.x)
        if self.options.target is not None:
            self.success = bool(np.linalg.norm(self.x - self.options.target) <= self.options.tol)


def identity(x: np.ndarray) -> np.ndarray:
    """The projection onto R^n."""
    return x


def polyhedron_projector(G: np.ndarray, h: np.ndarray) -> Map:
    """The projection onto Gx <= h, by quadprog."""
    norms = np.linalg.norm(G, axis=1)
    hessian, normals, bounds = np.eye(G.shape[1]), -G.T / norms, -h / norms
    return lambda x: quadprog.solve_qp(hessian, x, normals, bounds)[0]


def variational_components(operators: Sequence[Map], project: Map) -> list[Component]:
    """The components whose B_i are all the normal cone of one set, given by its projection."""
    return [Component(A, lambda y, beta: project(y)) for A in operators]


def parallel(components: Sequence[Component], x0: np.ndarray, project: Map = identity, **options: Any) -> Run:
    """Algorithm 1: project onto the intersection of all components' cuts, then by `project` onto X."""
    run = Run(project(np.array(x0, dtype=float)), Options(**options))
    while run.unfinished():
        x = run.x
        cuts = [cut for i, component in enumerate(components) if (cut := _separate(run, i, component))]
        if not cuts:  # stopping criterion 1
            run.success = run.options.target is None
            break
        G, h = np.array([cut.g for cut in cuts]), np.array([cut.g @ cut.z for cut in cuts])
        run.advance(project(polyhedron_projector(G, h)(x)), cuts)
        if np.array_equal(run.x, x):  # stopping criterion 2; with cuts left, only rounding can meet it
            break
    return run


def cyclic(components: Sequence[Component], x0: np.ndarray, project: Map = identity, **options: Any) -> Run:
    """Algorithm 2: project onto one component's cut, then onto X. A satisfied component is an iteration."""
    run = Run(project(np.array(x0, dtype=float)), Options(**options))
    order = range(len(components)) if run.options.order is None else run.options.order
    satisfied: set[int] = set()
    while run.unfinished():
        x, i = run.x, order[run.nit % len(order)]
        if cut := _separate(run, i, components[i]):
            satisfied.clear()
            run.advance(project(x - cut.g @ (x - cut.z) / (cut.g @ cut.g) * cut.g), [cut])
        else:
            satisfied.add(i)
            run.advance(x, [])
        if len(satisfied) == len(components):
            run.success = run.options.target is None
            break
    return run


def _separate(run: Run, index: int, component: Component) -> Cut | None:
    """The forward-backward step and the Armijo search at run.x; None if the component is satisfied."""
    A, resolvent, selection = component
    x, options = run.x, run.options
    beta = options.beta_at(run.nit)
    d = x - resolvent(x - beta * A(x), beta)
    run.nfev += 1
    if np.abs(d).max() <= (options.tol if options.target is None else _ROUNDING):
        return None
    alpha, required = 1.0, options.delta / beta * (d @ d)
    while True:
        z = x - alpha * d
        g = A(z) + selection(z)
        run.nfev += 1
        if g @ d >= required or alpha < _SMALLEST_STEP:
            return Cut(index, g, z)
        alpha *= options.theta

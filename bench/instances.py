"""Test problems that several benchmarks share."""

import numpy as np

import fastsifb as fs
from bench import datasets
from fastsifb import problems
from fastsifb.problems import Instance
from fastsifb.problems.terms import affine, margins, monotone_matrix


def dense_vi(n: int, rng: int = 0) -> Instance:
    """A dense affine variational inequality with n/2 rows, a quarter of them tight at the planted point."""
    return problems.planted(n, rows=n // 2, tight=n // 8, rng=rng)


def dense_lcp(n: int, rng: int = 0) -> Instance:
    """A well-conditioned dense complementarity problem with a planted solution. `data` has M and q."""
    generator = np.random.default_rng(rng)
    M, positive = monotone_matrix(n, n, 1.0, 1.0, generator), generator.random(n) < 0.5
    solution = margins(n, generator) * positive
    q = margins(n, generator) * ~positive - M @ solution
    known = {"data": {"M": M, "q": q}, "solution": solution, "unique": True}
    return Instance.from_pairs(f"dense_lcp(n={n})", [(affine(M, q), fs.Nonnegative())], np.zeros(n), **known)


def interior_system(m: int, n: int = 10, rng: int = 0) -> Instance:
    """Many components of rank 2 with an interior solution, which the printed algorithms can reach too."""
    return problems.planted(n, m, rank=2, skew=0.0, tight=0, rng=rng)


def sioux_falls() -> Instance:
    """The published network as an instance. It needs the data folder."""
    network = datasets.sioux_falls()
    problem = network.problem()
    sets = (problem.pairs[0][1],)
    return Instance("Sioux Falls", problem, network.x0, (network.route_times,), sets, network._asdict())


def boundary_vis(n: int, rng: int) -> dict[str, Instance]:
    """Single variational inequalities whose only solution is on the boundary."""
    shapes = {
        "affine": {},
        "symmetric": {"skew": 0.0},
        "nearly skew": {"symmetric": 0.01},
        "rank 5": {"rank": 5},
        "cubic": {"growth": "cubic"},
        "exponential": {"growth": "exponential"},
        "cubic, scaled by 1e4": {"growth": "cubic", "scale": 1e4},
    }
    planted = {name: problems.planted(n, rng=rng, **shape) for name, shape in shapes.items()}
    return planted | {
        "complementarity": dense_lcp(n, rng),
        "sparse cubic": problems.sparse_cubic(4 * n, rng=rng),
    }


def systems(n: int, rng: int) -> dict[str, Instance]:
    """Systems of several components whose only solution is on the boundary."""
    return {
        "m = 10, affine": problems.planted(n, 10, rng=rng),
        "m = 10, cubic": problems.planted(n, 10, growth="cubic", rng=rng),
        "m = 10, rank 5": problems.planted(n, 10, rank=5, skew=0.0, rng=rng),
        "m = 5, mixed scales": problems.planted(n, 5, scale=(1e-3, 1e3), rng=rng),
        "m = 7, mixed sets": problems.planted_mixed(n, rng=rng),
    }

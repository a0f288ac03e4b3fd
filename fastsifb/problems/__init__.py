"""Seeded test problems. Each generator returns an `Instance`; `rng` is a seed or a generator, as in SciPy."""

from fastsifb.problems.classics import cournot, hphard, kojima_shindo, matrix_game, river_basin, rosen, sun
from fastsifb.problems.instance import Instance
from fastsifb.problems.large import sparse_cubic, sparse_feasibility
from fastsifb.problems.mixed import planted_mixed
from fastsifb.problems.paper import PAPER_ROWS, PAPER_TOL, PaperFigures, PaperRow, paper_example
from fastsifb.problems.polyhedral import many_components, planted, underdetermined
from fastsifb.problems.regression import lasso, sparse_logistic
from fastsifb.problems.traffic import relative_gap, traffic_network, traffic_problem

__all__ = [
    "PAPER_ROWS",
    "PAPER_TOL",
    "Instance",
    "PaperFigures",
    "PaperRow",
    "cournot",
    "hphard",
    "kojima_shindo",
    "lasso",
    "many_components",
    "matrix_game",
    "paper_example",
    "planted",
    "planted_mixed",
    "relative_gap",
    "river_basin",
    "rosen",
    "sparse_cubic",
    "sparse_feasibility",
    "sparse_logistic",
    "sun",
    "traffic_network",
    "traffic_problem",
    "underdetermined",
]

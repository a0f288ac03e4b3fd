"""Fast solvers for systems of monotone inclusions: find x with 0 in A_i(x) + B_i(x) for every i.

The public interface is the names below, `fastsifb.problems` and `fastsifb.extending`.
"""

from fastsifb.api.batch import solve_batch
from fastsifb.api.compiled import Handle, solve_compiled, update_compiled
from fastsifb.api.feasibility import find_feasible
from fastsifb.api.front_doors import solve_game, solve_lcp, solve_mcp, solve_vi
from fastsifb.api.monotone import Monotonicity, check_monotone
from fastsifb.api.solve import solve
from fastsifb.api.solver import Solver
from fastsifb.methods.certificates import Direction, Farkas, Violation
from fastsifb.methods.multipliers import Multipliers
from fastsifb.methods.problem import Problem
from fastsifb.methods.reports import History, Profile
from fastsifb.methods.result import Result
from fastsifb.methods.status import Status
from fastsifb.operators.affine import Affine
from fastsifb.operators.distance import Distance
from fastsifb.operators.function import Operator
from fastsifb.operators.least_squares import LeastSquares
from fastsifb.operators.logistic import Logistic
from fastsifb.operators.power import Power
from fastsifb.resolvents.affine_set import AffineSet
from fastsifb.resolvents.ball import Ball
from fastsifb.resolvents.box import Box, Nonnegative
from fastsifb.resolvents.elastic_net import ElasticNet
from fastsifb.resolvents.function import Projection, Resolvent
from fastsifb.resolvents.group_l1 import GroupL1
from fastsifb.resolvents.halfspace import Halfspace
from fastsifb.resolvents.hyperplane import Hyperplane
from fastsifb.resolvents.intersection import Intersection
from fastsifb.resolvents.l1 import L1
from fastsifb.resolvents.l1_ball import L1Ball
from fastsifb.resolvents.l2_norm import L2Norm
from fastsifb.resolvents.polyhedron import Polyhedron
from fastsifb.resolvents.product import Product
from fastsifb.resolvents.psd_cone import PSDCone
from fastsifb.resolvents.second_order_cone import SecondOrderCone
from fastsifb.resolvents.simplex import Simplex
from fastsifb.term import EmptySetError

__version__ = "0.1.0"

__all__ = [
    "L1",
    "Affine",
    "AffineSet",
    "Ball",
    "Box",
    "Direction",
    "Distance",
    "ElasticNet",
    "EmptySetError",
    "Farkas",
    "GroupL1",
    "Halfspace",
    "Handle",
    "History",
    "Hyperplane",
    "Intersection",
    "L1Ball",
    "L2Norm",
    "LeastSquares",
    "Logistic",
    "Monotonicity",
    "Multipliers",
    "Nonnegative",
    "Operator",
    "PSDCone",
    "Polyhedron",
    "Power",
    "Problem",
    "Product",
    "Profile",
    "Projection",
    "Resolvent",
    "Result",
    "SecondOrderCone",
    "Simplex",
    "Solver",
    "Status",
    "Violation",
    "check_monotone",
    "find_feasible",
    "solve",
    "solve_batch",
    "solve_compiled",
    "solve_game",
    "solve_lcp",
    "solve_mcp",
    "solve_vi",
    "update_compiled",
]

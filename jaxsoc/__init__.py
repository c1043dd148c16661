"""Batched, differentiable second-order cone complementarity problems in JAX."""

from jaxsoc import interop, jordan, models, smoothing
from jaxsoc._cones.cone import Cone
from jaxsoc._io import ReadError, read
from jaxsoc._linear.sparse import Sparse
from jaxsoc._methods.damped_gauss_newton import DampedGaussNewton
from jaxsoc._methods.interior_point import InteriorPoint
from jaxsoc._methods.levenberg_marquardt import LevenbergMarquardt
from jaxsoc._methods.method import Method
from jaxsoc._methods.proximal_point import ProximalPoint
from jaxsoc._methods.regularized_chks import RegularizedCHKS
from jaxsoc._methods.smoothed_fb import SmoothedFB
from jaxsoc._methods.smoothing_newton import SmoothingNewton
from jaxsoc._problems.cone_program import ConeProgram
from jaxsoc._problems.contact import FrictionalContact
from jaxsoc._problems.convex_program import ConvexProgram
from jaxsoc._problems.generalized import GeneralizedSOCCP
from jaxsoc._problems.linear import LinearSOCCP
from jaxsoc._problems.mixed import MixedSOCCP
from jaxsoc._problems.nonlinear import SOCCP
from jaxsoc._problems.problem import Problem
from jaxsoc._problems.status import Status
from jaxsoc._solver.batch import solve_batch
from jaxsoc._solver.solution import History, Solution, SolveError
from jaxsoc._solver.solve import cold_start, solve

__all__ = [
    "SOCCP",
    "Cone",
    "ConvexProgram",
    "DampedGaussNewton",
    "FrictionalContact",
    "GeneralizedSOCCP",
    "Method",
    "MixedSOCCP",
    "Problem",
    "ConeProgram",
    "History",
    "InteriorPoint",
    "LevenbergMarquardt",
    "LinearSOCCP",
    "ProximalPoint",
    "ReadError",
    "RegularizedCHKS",
    "SmoothedFB",
    "SmoothingNewton",
    "Solution",
    "SolveError",
    "Sparse",
    "Status",
    "cold_start",
    "interop",
    "jordan",
    "models",
    "read",
    "smoothing",
    "solve",
    "solve_batch",
]

"""Table 1 of Pan and Chen's Gauss-Newton paper, and Tables 1 and 2 of their least-squares paper."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsoc as js
from benchmarks.papers.tables import beside, header, last, row

LIMIT = 250
FB_WEIGHTS = {"rho1": 1, "rho2": 0}  # the paper's "FB semismooth method"

# For each method and file, the iterations, the evaluations and the objective.
DIMACS = {
    "Gauss-Newton": (
        js.DampedGaussNewton(stop_at=1e-6),
        {
            "nb": (34, 71, -5.070410e-2),
            "nb_L1": (109, 122, -1.301227e1),
            "nb_L2_bessel": (9, 14, -1.025697e-1),
        },
    ),
    "least squares": (
        js.LevenbergMarquardt(stop_at=1e-6),
        {
            "nb": (38, 87, -5.070456e-2),
            "nb_L1": (90, 126, -1.301223e1),
            "nb_L2_bessel": (10, 16, -1.025697e-1),
        },
    ),
    "FB": (
        js.LevenbergMarquardt(stop_at=1e-6, **FB_WEIGHTS),
        {
            "nb": (39, 108, -5.070467e-2),
            "nb_L1": (106, 187, -1.301223e1),
            "nb_L2_bessel": (10, 16, -1.025697e-1),
        },
    ),
}

# For each (l, r, k), the mean iterations and evaluations of the least-squares and FB methods.
TABLE_2 = {
    (500, 10, 5): ((22.4, 45.3), (22.5, 52.3)),
    (500, 20, 5): ((22.9, 39.8), (21.4, 42.7)),
    (500, 50, 5): ((28.9, 50.9), (25.0, 41.8)),
    (500, 100, 2): ((26.4, 33.9), (27.5, 33.5)),
    (1000, 10, 5): ((24.8, 58.9), (25.5, 65.6)),
    (1000, 20, 5): ((22.4, 55.9), (24.3, 57.0)),
    (1000, 50, 5): ((27.9, 49.6), (27.8, 48.7)),
    (2000, 10, 5): ((32.5, 92.3), (31.2, 88.0)),
}


def cubic(u):
    return jnp.sum(jnp.abs(u) ** 3) / 3


def random_terms(width, terms, count):
    """The Aᵢ and bᵢ of `count` problems. They share their sizes, so that one compilation serves."""
    rng = np.random.default_rng(0)
    heights = rng.integers(2, 11, terms)
    for _ in range(count):
        A = [rng.uniform(size=(m, width)) * (rng.uniform(size=(m, width)) < 0.1) for m in heights]
        yield A, [rng.uniform(-1, 0, m) for m in heights]


def solve_largest_norms(shape, count, method):
    @jax.jit
    def solve(A, b):
        problem = js.models.sum_of_largest_norms(A, b, shape[2], cubic)
        return js.solve(problem, method, max_iterations=LIMIT, history=True)

    return [solve(A, b) for A, b in random_terms(*shape[:2], count)]


def solve_file(folder, name, method):
    packed = folder / f"{name}.mat.gz"
    problem = js.read(packed if packed.exists() else packed.with_suffix(""))
    return js.solve(problem, method, max_iterations=LIMIT, history=True)


def _dimacs(folder, large):
    columns = "method", "problem", "iterations", "evaluations", "objective", "max(Ψ, gap)"
    header("Pan and Chen, Table 1 of both papers", *columns)
    for label, (method, files) in DIMACS.items():
        for name in files if large else ["nb_L2_bessel"]:
            found, (count, evaluations, objective) = solve_file(folder, name, method), files[name]
            end = last(found)
            counts = beside(found.iterations, count), beside(end.evaluations, evaluations)
            row(label, name, *counts, beside(found.objective, objective, ".6e"), f"{end.merit:.1e}")


def run(options):
    if options.dimacs:
        _dimacs(options.dimacs, options.large)
    else:
        print("\nPan and Chen's Tables 1 need --dimacs.")

    columns = "(l, r, k)", "method", "reached 1e-8", "iterations", "evaluations"
    header("Pan and Chen, least squares, Table 2", *columns)
    count = min(10, options.instances or 10)
    for shape in list(TABLE_2)[: None if options.large else 2]:
        methods = {"least squares": {}, "FB": FB_WEIGHTS}
        for (label, weights), printed in zip(methods.items(), TABLE_2[shape], strict=True):
            method = js.LevenbergMarquardt(stop_at=1e-8, **weights)
            found = solve_largest_norms(shape, count, method)
            reached = sum(last(each).merit <= 1e-8 for each in found)
            means = np.mean([(each.iterations, last(each).evaluations) for each in found], axis=0)
            cells = (beside(*pair, ".1f") for pair in zip(means, printed, strict=True))
            row(shape, label, f"{reached} of {count}", *cells)

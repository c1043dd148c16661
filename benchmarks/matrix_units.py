"""Look for false verdicts of semidefinite layers whose matrices have rows in mixed units.

python -m benchmarks.matrix_units [--seed 100] [--members 256] [--order 5] [--decades 4]

Each member is a well-scaled problem with a closed form, in random units for the matrix's rows.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxsoc as js
from benchmarks.magnitudes import Verdicts, verdicts
from benchmarks.papers.tables import header, row
from benchmarks.reference import PROMISE


class Model(NamedTuple):
    """In the well-scaled form, its data are a definite matrix C and its solution is X."""

    problem: Callable  # of the variable X and two parameters
    parameters: Callable  # their values, from C and the units of X's entries
    solution: Callable  # from C


def _inner(A, X):
    return cp.sum(cp.multiply(A, X))


def _shifted(C):
    """With about as many negative eigenvalues as positive ones, and none near zero."""
    return C - 1.5 * jnp.eye(len(C), dtype=C.dtype)


def _positive_part(C):
    values, vectors = jnp.linalg.eigh(_shifted(C))
    return (vectors * jnp.maximum(values, 0)[None]) @ vectors.T


def _leading(C):
    vector = jnp.linalg.eigh(C)[1][:, -1]
    return jnp.outer(vector, vector)


def _drift(C):
    return jnp.triu(C, 1) - jnp.tril(C, -1) - C


def _gramian(C):
    A, eye = _drift(C), jnp.eye(len(C))
    return jnp.linalg.solve(jnp.kron(A, eye) + jnp.kron(eye, A), -eye.ravel()).reshape(C.shape)


def _diagonal(units):
    return jnp.diag(jnp.diag(units))


def _schur(X, A, B):
    eye = np.eye(X.shape[0])
    return cp.Problem(cp.Minimize(_inner(A, X)), [cp.bmat([[X, eye], [eye, B]]) >> 0])


def _lyapunov(X, A, B):
    cost = cp.Minimize(cp.trace(X))
    return cp.Problem(cost, [A @ X + X @ A.T + B << 0])


MODELS = {
    "log_det": Model(
        lambda X, A, B: cp.Problem(cp.Minimize(_inner(A + B, X) - cp.log_det(X))),
        lambda C, units: (C / units, _diagonal(1 / units)),
        lambda C: jnp.linalg.inv(C + jnp.eye(len(C))),
    ),
    "projection": Model(
        lambda X, A, B: cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(A, X) - B)), [X >> 0]),
        lambda C, units: (1 / units, _shifted(C)),
        _positive_part,
    ),
    "eigenvector": Model(
        lambda X, A, B: cp.Problem(cp.Maximize(_inner(A, X)), [_inner(B, X) == 1, X >> 0]),
        lambda C, units: (C / units, _diagonal(1 / units)),
        _leading,
    ),
    "schur": Model(_schur, lambda C, units: (_diagonal(1 / units), C / units), jnp.linalg.inv),
    "lyapunov": Model(
        _lyapunov,
        lambda C, units: (_drift(C) * units / jnp.diag(units)[None], _diagonal(units)),
        _gramian,
    ),
}


def members(rng: np.random.Generator, count: int, order: int, decades: float) -> tuple:
    """C, and units in which X's diagonal spans up to twice so many decades."""
    turns = np.linalg.qr(rng.normal(size=(count, order, order)))[0]
    values = np.linspace(0.5, 2.5, order + 1)[np.arange(order + 1) != order // 2]
    values += 0.25 * np.sign(values - 1.5)
    C = (turns * values * rng.uniform(0.95, 1.05, (count, 1, order))) @ turns.swapaxes(1, 2)
    spans = rng.uniform(0, decades, (count, 1)) * rng.uniform(-0.5, 0.5, (count, order))
    rows = 10 ** (spans + rng.uniform(-1, 1, (count, 1)))
    return C, rows[:, :, None] * rows[:, None]


def matrix_verdicts(name: str, dtype, C: np.ndarray, units: np.ndarray, **options) -> Verdicts:
    """X and the gradient in C are taken back to the well-scaled form, and judged there."""
    model, shape = MODELS[name], C.shape[1:]
    X, A, B = cp.Variable(shape, symmetric=True), cp.Parameter(shape), cp.Parameter(shape)
    layer = js.interop.CvxpyLayer(model.problem(X, A, B), [A, B], [X])

    def symmetric(C):
        C = C.reshape(-1, *shape)
        return (C + C.swapaxes(1, 2)) / 2

    def solve(C, units):
        (found,), solution = layer.solve(
            *jax.vmap(model.parameters)(symmetric(C), units), **options
        )
        return ((found / units).reshape(C.shape),), solution

    def exact(C, units):
        return jax.vmap(model.solution)(symmetric(C)).reshape(C.shape)

    return verdicts(solve, exact, dtype, C.reshape(len(C), -1), units, each=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--members", type=int, default=256)
    parser.add_argument("--order", type=int, default=5, help="of the matrices")
    parser.add_argument("--decades", type=float, default=4, help="that the rows' units may span")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng, count = np.random.default_rng(options.seed), 0
    values = members(rng, options.members, options.order, options.decades)
    header("Matrices in mixed units", "model", "precision", "SOLVED", "iterations", "false")
    for name in options.models:
        for dtype in PROMISE:
            found = matrix_verdicts(name, dtype, *values)
            row(name, dtype.__name__, *found.figures())
            count += found.false.sum()
    raise SystemExit(bool(count))


if __name__ == "__main__":
    main()

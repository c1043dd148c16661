"""Look for false verdicts of layers whose logarithms, roots and powers take numbers far from 1.

python -m benchmarks.magnitudes [--seed 100] [--members 256] [--size 40]

Each model shares out a budget, of 1e-6 to 1e7 for each variable, and has a closed form.
"""

import argparse
import functools
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxsoc as js
from benchmarks.papers.tables import header, row
from benchmarks.reference import PROMISE
from benchmarks.verdicts import DERIVATIVE_PROMISE

# The cost of spending x with the weights w, and the best shares of a budget.
ATOMS = {
    "log": (lambda w, x: -w @ cp.log(x), lambda w: w),
    "entr": (lambda w, x: -w @ x - cp.sum(cp.entr(x)), jnp.exp),
    "sqrt": (lambda w, x: -w @ cp.sqrt(x), jnp.square),
    "inv_pos": (lambda w, x: w @ cp.inv_pos(x), jnp.sqrt),
    "power": (lambda w, x: -w @ cp.power(x, 0.3, approx=False), lambda w: w ** (1 / 0.7)),
    "cube": (lambda w, x: w @ cp.power(x, 3), jax.lax.rsqrt),
}


class Verdicts(NamedTuple):
    solution: js.Solution
    false: np.ndarray

    def figures(self) -> tuple[str, str, str]:
        """The share that is SOLVED, the mean iterations, and the number of false verdicts."""
        solved, iterations = self.solution.solved.mean(), self.solution.iterations.mean()
        return f"{solved:.1%}", f"{iterations:.0f}", str(self.false.sum())


def allocation(atom: str, size: int) -> tuple:
    """The arguments of a layer."""
    x, w, budget = cp.Variable(size), cp.Parameter(size, nonneg=True), cp.Parameter()
    return cp.Problem(cp.Minimize(ATOMS[atom][0](w, x)), [cp.sum(x) == budget]), [w, budget], [x]


def best_allocation(atom: str, w, budget):
    shares = ATOMS[atom][1](w)
    return budget[:, None] * shares / shares.sum(axis=1, keepdims=True)


def _with_gradient(function, *values):
    def loss(*values):
        (x,), more = function(*values)
        return (x * np.cos(np.arange(x.shape[1])).astype(x.dtype)[None]).sum(), (x, more)

    return jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(*values))


def verdicts(solve, exact, dtype, *values, each: bool = True) -> Verdicts:
    """Hold x, and the gradient in the first value, to those of a closed form.

    With `each`, every entry of x is held to its own size, and otherwise to that of the largest.
    """
    values = [value.astype(dtype) for value in values]
    slope, (x, solution) = _with_gradient(solve, *values)
    wide = [value.astype(float) for value in values]
    true_slope, (true_x, _) = _with_gradient(lambda *values: ((exact(*values),), None), *wide)
    sizes = abs(true_x) if each else abs(true_x).max(axis=1, keepdims=True)
    right = (abs(x - true_x) <= PROMISE[dtype] * sizes).all(axis=1)
    allowed = DERIVATIVE_PROMISE[dtype] * abs(true_slope).max(axis=1)
    right &= abs(slope - true_slope).max(axis=1) <= allowed
    proofs = js.Status.PRIMAL_INFEASIBLE, js.Status.DUAL_INFEASIBLE
    return Verdicts(solution, (solution.solved & ~right) | np.isin(solution.status, proofs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--members", type=int, default=256)
    parser.add_argument("--size", type=int, default=40, help="the number of variables")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng, count = np.random.default_rng(options.seed), 0
    header("Magnitudes", "atom", "precision", "SOLVED", "iterations", "false")
    for atom in ATOMS:
        layer = js.interop.CvxpyLayer(*allocation(atom, options.size))
        w = rng.uniform(0.3, 3, (options.members, options.size))
        budget = options.size * 10 ** rng.uniform(-6, 7, options.members)
        for dtype in PROMISE:
            exact = functools.partial(best_allocation, atom)
            found = verdicts(layer.solve, exact, dtype, w, budget)
            row(atom, dtype.__name__, *found.figures())
            count += found.false.sum()
    raise SystemExit(bool(count))


if __name__ == "__main__":
    main()

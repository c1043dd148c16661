"""Wu and Chen (2011), Tables 1 to 3.

The paper describes its random matrices only by citation, so these are the ones of `workloads`. In
the place of its derivative-free descent, Optax's L-BFGS minimises the Fischer-Burmeister merit.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsoc as js
from benchmarks import workloads
from benchmarks.papers.tables import beside, header, last, row, steps

TOLERANCE = 1e-8
METHOD = js.ProximalPoint(stop_at=TOLERANCE)
MOST_EVALUATIONS = 100_000

# For each outer iteration, f_FB and the Newton steps.
TABLE_1 = [
    (3.49e1, 5),
    (6.40e-1, 3),
    (3.62e-2, 2),
    (3.51e-3, 2),
    (6.65e-4, 2),
    (2.36e-4, 1),
    (8.01e-5, 1),
    (1.74e-5, 1),
    (2.65e-6, 1),
    (3.61e-7, 1),
    (3.24e-8, 1),
    (1.65e-9, 1),
]

# For each number of unknowns and of cones, the evaluations.
TABLE_2 = {
    (1000, 100): 65,
    (1000, 20): 97,
    (1000, 10): 124,
    (2000, 100): 73,
    (2000, 50): 101,
    (2000, 20): 160,
    (3000, 100): 87,
}

# For each problem, the evaluations of the proximal point method and of the descent.
TABLE_3 = [(60, 19972), (59, 29626), (69, 62084), (67, 70949), (68, 79244)]


def random_problem(n, cones, seed=0):
    """A monotone problem, and the paper's start."""
    rng = np.random.default_rng(seed)
    data = workloads.monotone_linear(rng, 1, (n // cones,) * cones, rank=n * 4 // 5)
    tails = rng.uniform(size=(cones, n // cones - 1))
    tails /= np.linalg.norm(tails, axis=1, keepdims=True)
    start = np.column_stack([np.full(cones, 10.0), tails]).ravel()
    return js.LinearSOCCP(data.M[0], data.q[0], js.Cone(soc=data.soc)), start


def outer_iterations(solution):
    """f_FB after each outer iteration, and its Newton steps, which share one proximal weight."""
    history = steps(solution)
    counts = np.unique(-history.mu, return_counts=True)[1]
    return history.merit[np.cumsum(counts) - 1], counts


@jax.jit
def descend(problem, start):
    """Minimise f_FB with L-BFGS. Return its last value and the number of evaluations."""

    def merit(x):
        y = problem.M @ x + problem.q
        return jnp.sum(js.smoothing.fischer_burmeister(x, y, problem.cone) ** 2) / 2

    def step(carry):
        x, state, count = carry
        value, gradient = optax.value_and_grad_from_state(merit)(x, state=state)
        change, state = solver.update(
            gradient, state, x, value=value, grad=gradient, value_fn=merit
        )
        return x + change, state, count + optax.tree.get(state, "num_linesearch_steps")

    def going(carry):
        return (optax.tree.get(carry[1], "value") > TOLERANCE) & (carry[2] < MOST_EVALUATIONS)

    solver = optax.lbfgs()
    x, _, count = jax.lax.while_loop(going, step, (start, solver.init(start), 1))
    return merit(x), count


def _solve(problem, start):
    return js.solve(problem, METHOD, init=start, history=True)


def _cells(table, k):
    return (f"{table[k][0]:.2e}", table[k][1]) if k < len(table) else ("-", "-")


def _timed(function, *args):
    began = time.perf_counter()
    return jax.block_until_ready(function(*args)), f"{time.perf_counter() - began:.2f}"


def run(options):
    header("Wu and Chen, Table 1", "outer iteration", "f_FB", "Newton steps")
    ours = list(zip(*outer_iterations(_solve(*random_problem(1000, 100))), strict=True))
    for k in range(max(len(ours), len(TABLE_1))):
        a, b = (_cells(each, k) for each in (ours, TABLE_1))
        row(k + 1, *map(beside, a, b))

    header("Wu and Chen, Table 2", "n", "cones", "f_FB", "Newton steps", "evaluations")
    for (n, cones), printed in TABLE_2.items():
        if options.large or n == 1000:
            found = _solve(*random_problem(n, cones))
            end = last(found)
            row(n, cones, f"{end.merit:.1e}", found.iterations, beside(end.evaluations, printed))

    columns = "f_FB", "evaluations", "seconds"
    header("Wu and Chen, Table 3", "problem", *columns, *(f"L-BFGS {name}" for name in columns))
    descend(*random_problem(1000, 100))  # compile it before timing
    for seed, printed in enumerate(TABLE_3[: options.instances], 1):
        case = random_problem(1000, 100, seed)
        (found, seconds), ((value, count), other) = _timed(_solve, *case), _timed(descend, *case)
        end = last(found)
        proximal = f"{end.merit:.1e}", beside(end.evaluations, printed[0]), seconds
        row(seed, *proximal, f"{value:.1e}", beside(count, printed[1]), other)

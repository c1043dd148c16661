"""Dong and Tang (2022), Tables 1 to 4."""

import jax
import numpy as np

import jaxsoc as js
from benchmarks.papers.tables import beside, header, last, row, vector

METHOD = js.RegularizedCHKS(stop_at=1e-5)

# For each start, the factor of the random x, whether y is F(x), and the counts of three draws.
TABLE_1 = [(1, False, "5 6 5"), (100, False, "8 6 6"), (10, True, "6 5 5"), (-10, True, "4 5 5")]

# For each start, the value of x's entries, whether y is F(x) and not x, the count and ‖H‖.
TABLE_2 = [
    (1, False, 3, 8.5878e-6),
    (10, False, 4, 1.2772e-6),
    (1000, False, 5, 7.2163e-7),
    (1, True, 3, 8.8100e-6),
    (-1, True, 3, 8.7263e-6),
    (10, True, 4, 1.4706e-6),
    (-10, True, 4, 1.2731e-6),
]
TABLE_3 = [
    (0, False, 8, 5.6960e-6),
    (1, False, 10, 3.3814e-6),
    (-1, False, 14, 1.1748e-6),
    (10, False, 16, 3.4836e-6),
    (-10, False, 17, 2.8765e-7),
    (100, False, 25, 6.3377e-7),
    (-100, False, 21, 5.8425e-6),
]
TABLE_4 = [
    (0, False, 10, 3.4465e-6),
    (1, False, 10, 6.1962e-6),
    (-1, False, 8, 1.6898e-6),
    (2, False, 13, 6.4343e-6),
    (-2, False, 9, 3.7606e-6),
    (4, False, 11, 6.9029e-6),
    (-4, False, 9, 2.8446e-6),
    (5, False, 12, 2.8408e-6),
    (-5, False, 11, 5.0492e-7),
    (10, False, 15, 5.2043e-6),
    (-10, False, 17, 2.4327e-6),
]


def random_starts(problem):
    """Three draws of (x, y) for each kind of start in Table 1."""
    rng = np.random.default_rng(0)
    for factor, on_graph, _ in TABLE_1:
        draws = factor * rng.uniform(size=(3, 2, 2))
        yield [(x, problem.M @ x + problem.q if on_graph else y) for x, y in draws]


def starts(problem, table):
    """The (x, y) of each row."""
    for value, on_graph, *_ in table:
        x = np.full(problem.cone.size, float(value))
        yield x, problem.M @ x + problem.q if on_graph else x


def run(options):
    problem = js.models.dong_tang_example("6.1")
    header("Dong and Tang, Table 1: Example 6.1", "start", "iterations", "x of the first draw")
    for number, (draws, entry) in enumerate(zip(random_starts(problem), TABLE_1, strict=True), 1):
        found = [js.solve(problem, METHOD, init=start) for start in draws]
        counts = " ".join(str(each.iterations) for each in found)
        row(number, beside(counts, entry[-1]), vector(found[0].x))

    for number, table in enumerate([TABLE_2, TABLE_3, TABLE_4], 2):
        problem = js.models.dong_tang_example(f"6.{number}")
        title = f"Dong and Tang, Table {number}: Example 6.{number}"
        header(title, "start", "iterations", "‖H‖", "x")
        solve = _compiled(problem)
        for k, (start, (*_, count, size)) in enumerate(
            zip(starts(problem, table), table, strict=True), 1
        ):
            found = solve(start)
            merit = beside(last(found).merit, size, ".4e")
            row(k, beside(found.iterations, count), merit, vector(found.x))


def _compiled(problem):
    return jax.jit(lambda start: js.solve(problem, METHOD, init=start, history=True))

"""SOLVED means that x and its derivative are right, whatever the units and whatever else costs.

Every batch has the same size, and most kinds the same shape, so that they share a compilation.
"""

import dataclasses
import itertools
from fractions import Fraction

import jax
import numpy as np
import pytest

import jaxsoc as js
from benchmarks import kinds, planted, verdicts
from benchmarks.reference import PROMISE

SEED, COUNT = 0, 24
COSTS = np.linspace(1, 2, COUNT)
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])
# Other shapes cost a compilation each, so they run in the precision that is hardest for them.
ONLY = dict(snap=np.float32, least_squares=np.float32, control=np.float32, ridge=np.float64)
ONLY |= dict.fromkeys(["soft_linear", "mostly_large", "mostly_costly"], np.float32)
RUNS = [
    (kind, dtype, kind == "control")
    for kind in kinds.GENERATORS
    for dtype in PROMISE
    if dtype == ONLY.get(kind, dtype)
]


@pytest.mark.parametrize(("kind", "dtype", "sparse"), RUNS)
def test_no_verdict_is_false_and_what_is_well_posed_is_solved(kind, dtype, sparse):
    assert verdicts.failures(kind, dtype, seed=SEED, count=COUNT, sparse=sparse) == []


@pytest.mark.parametrize(
    ("form", "kind"),
    [("convex", kind) for kind in ("units", "sizes", "polynomial", "soft_linear", "mostly_large")]
    + [("linear", "units")],
)
@pytest.mark.slow
def test_no_verdict_is_false_in_the_other_forms(form, kind):
    outcomes = verdicts.trial(kind, np.float32, seed=50000, count=4 * COUNT, form=form)
    assert [each for each in outcomes if each.fault] == []
    assert sum(each.given_up for each in outcomes) <= len(outcomes) / 20


def variants(kind, seed, index, costs=COSTS, dtype=np.float32, form="program"):
    """The outcomes for one case. Scaling its cost makes each member round in another way."""
    case = kinds.generate(kind, seed, index + 1, dtype)[index]
    cases = [case.rescaled(cost=c).rounded(dtype) for c in costs]
    return verdicts.check(cases, verdicts.references(cases, dtype), dtype, form=form)


@pytest.mark.parametrize(
    ("kind", "seed", "index"),
    [("mostly_large", 82000, 15), ("mostly_large", 83000, 40), ("units", 82000, 121)]
    + [("units", 82000, 192)],
)
@pytest.mark.slow
def test_large_variables_hide_no_error_in_a_convex_program_or_its_derivative(kind, seed, index):
    costs = np.linspace(1, 2, 4 * COUNT)
    outcomes = variants(kind, seed, index, costs, form="convex")
    assert [each for each in outcomes if each.fault] == []
    assert np.mean([each.given_up for each in outcomes]) <= 0.05


@pytest.mark.parametrize("index", [5, 51])
@pytest.mark.slow
def test_a_point_that_has_run_off_does_not_pass(index):
    """A loose bound makes room for the first, and the second is unbounded beside a large weight."""
    assert [each for each in variants("random", 9000, index) if each.fault] == []


@pytest.mark.parametrize(
    ("kind", "seed", "index"),
    [("sizes", 7000, 38), ("sizes", 7000, 67), ("sizes", 7001, 1), ("sizes", 7003, 7)]
    + [("polynomial", 60003, 183)],
)
def test_a_program_that_rounding_moves_too_far_does_not_pass_by_luck(kind, seed, index):
    """One sample of the rounding may cancel, in itself or against the error."""
    assert [each for each in variants(kind, seed, index) if each.fault] == []


@pytest.mark.parametrize(
    ("kind", "seed", "index"),
    [("polynomial", 9001, 140), ("polynomial", 9002, 233), ("plain", 9003, 58)],
)
def test_an_error_along_a_soft_direction_is_not_taken_for_freedom(kind, seed, index):
    assert [each for each in variants(kind, seed, index) if each.fault] == []


@pytest.mark.parametrize(
    ("kind", "seed", "index"), [("plain", 50000, 242), ("plain", 50003, 148), ("units", 50000, 196)]
)
def test_a_direction_that_barely_turns_on_a_cone_is_not_taken_for_freedom(kind, seed, index):
    assert [each for each in variants(kind, seed, index) if each.fault] == []


@pytest.mark.parametrize(("kind", "seed", "index"), [("units", 9002, 54), ("near_kink", 9001, 86)])
def test_a_point_from_which_the_cost_still_falls_is_not_solved(kind, seed, index):
    assert [each for each in variants(kind, seed, index) if each.fault] == []


@pytest.mark.parametrize(
    "case",
    [("plain", 100002, 245), pytest.param(("random", 100001, 142), marks=pytest.mark.slow)],
)
def test_an_interior_point_does_not_pass_while_a_later_stage_can_find_x(case):
    """The cost is nearly flat, so the path meets the residual with x still far off."""
    outcomes = variants(*case, dtype=np.float64)
    assert [each for each in outcomes if each.fault or each.given_up] == []


def test_a_step_that_crosses_a_kink_is_followed_by_one_that_decides_it():
    """One constraint is inactive by 3e-8, and the path ends on its other side."""
    outcomes = variants("near_kink", 50003, 215, dtype=np.float64)
    assert [each for each in outcomes if each.fault or each.given_up] == []


@pytest.mark.parametrize(
    ("dtype", "nearest", "furthest"), [(np.float32, 2e-5, 1e-3), (np.float64, 1e-12, 1e-6)]
)
def test_a_constraint_that_just_misses_a_vertex_is_inactive(dtype, nearest, furthest):
    """The nearest point with x ≤ (1, 1) is that corner, and x₁ + x₂ ≤ 2 + margin has no say."""
    rng, margins = np.random.default_rng(SEED), np.geomspace(nearest, furthest, COUNT)
    A, b = np.array([[1, 0], [0, 1], [1, 1]], dtype), np.c_[np.ones((COUNT, 2)), 2 + margins]
    q = -rng.uniform(1.5, 4, (COUNT, 2)).astype(dtype)

    def total(b):
        solution = js.solve_batch(js.ConeProgram(A[:2], q, A, b, js.Cone(nonneg=3)))
        return solution.x.sum(), solution.solved

    slopes, solved = jax.jit(jax.grad(total, has_aux=True))(b.astype(dtype))
    assert solved.all() and np.abs(np.asarray(slopes) - [1, 1, 0]).max() <= 1e-4


def test_the_derivative_of_a_pinned_variable_hides_no_other():
    """A weight of 9e9 holds it at 7e-11, and the direction moves it by 1."""
    assert [each for each in variants("weights", 9003, 171) if each.fault or each.given_up] == []


def test_the_derivative_is_right_where_large_multipliers_cancel():
    """Two penalties of 1e4 oppose each other, so a small residual hides a large error."""
    for costs in np.linspace(1, 2, 10 * COUNT).reshape(-1, COUNT):
        outcomes = variants("penalty", SEED, 4, costs)
        assert max(o.derivative_error for o in outcomes) <= verdicts.DERIVATIVE_PROMISE[np.float32]


def test_the_derivative_is_right_with_a_tiny_ridge_and_a_redundant_equation():
    cases = kinds.generate("ridge", SEED, 10 * COUNT, np.float64)
    cases = sorted(cases, key=lambda case: case.P[0, 0])[:COUNT]
    outcomes = verdicts.check(cases, verdicts.references(cases, np.float64), np.float64)
    assert sum(each.status == "SOLVED" for each in outcomes) >= COUNT / 3
    assert [each for each in outcomes if each.fault] == []


def assert_nothing_changes(change, dtype):
    """Solve well-posed programs before and after `change(case, position)`, from −1 to 1."""
    cases = kinds.generate("plain", SEED, 2 * COUNT, dtype)
    known = verdicts.references(cases, dtype)
    cases = [case for case, each in zip(cases, known, strict=True) if each.well_posed][:COUNT]
    changed = [change(*pair) for pair in zip(cases, np.linspace(-1, 1, COUNT), strict=True)]
    before, after = (
        verdicts.check(batch, verdicts.references(batch, dtype), dtype)
        for batch in (cases, [case.rounded(dtype) for case in changed])
    )
    assert [each for each in before + after if each.fault or each.status != "SOLVED"] == []
    for old, new in zip(before, after, strict=True):
        x = (new.solution.x * new.case.columns)[: kinds.N]
        assert (np.abs(x - old.solution.x) / old.reference.size).max() <= 2 * PROMISE[dtype]


@both_precisions
@pytest.mark.parametrize("part", ["columns", "rows", "cost"])
def test_rescaling_changes_neither_the_verdict_nor_x(part, dtype):
    rng, heads = np.random.default_rng(SEED), [block[0] for block in planted.blocks(kinds.CONE)]

    def rescale(case, position):
        if part == "cost":
            return case.rescaled(cost=1e8**position)
        places = range(kinds.N) if part == "columns" else [0, 1, *heads]
        factors = np.ones_like(getattr(case, part))
        factors[rng.choice(places)] = 1e8**position
        return case.rescaled(**{part: factors})

    assert_nothing_changes(rescale, dtype)


@both_precisions
def test_an_inactive_soft_constraint_changes_neither_the_verdict_nor_x(dtype):
    def soften(case, position):
        """Add Σx ≤ limit + e and e ≥ 0, with a penalty on e from 1e2 to 1e8."""
        weight, at = 1e5 * 1e3**position, [case.cone.zero] * 2
        rows = [[*np.ones(kinds.N), -1], [*np.zeros(kinds.N), -1]]
        return case._replace(
            P=np.pad(case.P, (0, 1)),
            q=np.append(case.q, weight),
            A=np.insert(np.pad(case.A, [(0, 0), (0, 1)]), at, rows, axis=0),
            b=np.insert(case.b, at, [case.x.sum() + 1, 0]),
            cone=dataclasses.replace(case.cone, nonneg=case.cone.nonneg + 2),
            size=case.size + weight,
            x=np.append(case.x, 0),
            z=np.insert(case.z, at, [0, weight]),
            rows=1.0,
            columns=1.0,
        )

    assert_nothing_changes(soften, dtype)


def test_a_small_entry_in_a_norm_bears_only_its_own_rounding():
    """The nearest point of a ball is a multiple of the given point, entry by entry."""
    rng = np.random.default_rng(SEED)
    points = (2 * rng.normal(size=(96, 3)) * 10 ** rng.uniform([-8, -3, 0], 0, (96, 3))).astype("f")
    A, b = -np.eye(4, 3, -1, "f"), np.eye(4, dtype="f")[0]
    ball = js.ConeProgram(np.eye(3, dtype="f"), -points, A, b, js.Cone(soc=(4,)))
    nearest = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)
    np.testing.assert_allclose(js.solve_batch(ball).check().x, nearest, rtol=PROMISE[np.float32])


def box_minimiser(P, q, lower, upper):
    """The point that meets the optimality conditions, in exact arithmetic."""
    P, q, lower, upper = (np.vectorize(Fraction)(v.astype(float)) for v in (P, q, lower, upper))
    for sides in map(np.array, itertools.product((0, -1, 1), repeat=len(q))):
        rows = np.where(sides[:, None], np.eye(len(q), dtype=object), P)
        rows = np.column_stack([rows, np.choose(sides + 1, [lower, -q, upper])]) + Fraction()
        for k in range(len(q)):
            pivot = rows[k] / rows[k, k]
            rows -= np.outer(rows[:, k], pivot)
            rows[k] = pivot
        x = rows[:, -1]
        if np.all((lower <= x) & (x <= upper) & (sides * (P @ x + q) <= 0)):
            return x.astype(float)


def nearly_singular_boxes(exponents, count):
    """P, q and the bounds of box QPs whose minimiser is inside, until the data are rounded."""
    rng, curvature = np.random.default_rng(SEED), np.ones((count, 1, 3))
    turn = np.linalg.qr(rng.normal(size=(count, 3, 3)))[0]
    curvature[:, 0, 0] = 10 ** rng.uniform(*exponents, count)
    P, inside = (turn * curvature) @ turn.mT, rng.uniform(0.5, 2, (count, 3))
    P, (below, above) = (P + P.mT) / 2, 10 ** rng.uniform(-2, 0.5, (2, count, 3))
    return P, -np.einsum("kij,kj->ki", P, inside), inside - below, inside + above


def errors_when_solved(dtype, *data):
    P, q, lower, upper = (each.astype(dtype) for each in data)
    A, b = np.vstack([np.eye(3), -np.eye(3)]).astype(dtype), np.hstack([upper, -lower])
    solution = js.solve_batch(js.ConeProgram(P, q, A, b, js.Cone(nonneg=6)))
    solved = np.flatnonzero(solution.solved)
    exact = np.array([box_minimiser(P[k], q[k], lower[k], upper[k]) for k in solved])
    return abs(np.asarray(solution.x)[solved] - exact).max(axis=1) / abs(exact).max(axis=1)


@pytest.mark.slow
def test_a_correction_is_refined_until_a_soft_direction_shows():
    """The estimate misses about one in 500 of these, as the manual says."""
    errors = errors_when_solved(np.float64, *nearly_singular_boxes((-14, -9), 8000))
    assert len(errors) > 500
    assert np.mean(errors > PROMISE[np.float64]) < 0.01


@pytest.mark.slow
def test_a_point_beyond_a_kink_refutes_one_that_had_passed():
    """In these two a bound is near the minimiser. Each scale of the cost rounds in another way."""
    members, costs = np.repeat([6535, 13916], 1000), np.tile(np.linspace(1, 2, 1000), 2)[:, None]
    P, q, *bounds = (each[members] for each in nearly_singular_boxes((-6, -3.5), 20000))
    errors = errors_when_solved(np.float32, costs[..., None] * P, costs * q, *bounds)
    assert errors.max() < 10 * PROMISE[np.float32]


@pytest.mark.slow
def test_a_derivative_holds_in_every_direction_beside_a_large_penalty():
    """The slacks' part of each solve dwarfs the rest, so its refinement runs into rounding."""
    cases = kinds.generate("penalty", 160000, 250, np.float32)[185:186] * 512
    outcomes = verdicts.check(cases, verdicts.references(cases, np.float32), np.float32, True)
    assert {each.status for each in outcomes} == {"SOLVED"}
    assert max(each.derivative_error for each in outcomes) <= 1e-4

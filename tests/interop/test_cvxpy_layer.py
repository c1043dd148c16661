"""CvxpyLayer against Clarabel, closed forms and finite differences."""

import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from layer_models import POINT, ball, nearest
from numpy.testing import assert_allclose
from scipy import sparse

import jaxsoc as js
from benchmarks.cvxpy_models import MODELS, by_clarabel
from jaxsoc.interop import CvxpyLayer, CvxpySolver

pytestmark = pytest.mark.filterwarnings(
    "ignore:Reading from a sparse CVXPY",
    "ignore:The problem has an expression with dimension",
)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_values_match_clarabel_and_gradients_match_finite_differences(name):
    rng = np.random.default_rng(0)
    *model, values = MODELS[name](rng, 3)
    layer = CvxpyLayer(*model)
    weights = [rng.normal(size=(3, *variable.shape)) for variable in model[2]]

    def loss(values):
        found, solution = layer.solve(*values, tol=1e-10)
        return sum(map(jnp.vdot, weights, found)), (found, solution)

    evaluate = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, (found, solution)), gradients = jax.device_get(evaluate(values))
    solution.check()
    for member in range(3):
        expected = by_clarabel(*model, [values[0][member], *values[1:]])
        assert_allclose(solution.objective[member], model[0].value, rtol=1e-8, atol=1e-9)
        for ours, theirs in zip(found, expected, strict=True):
            assert_allclose(ours[member], theirs, atol=1e-5)
    for index, gradient in enumerate(gradients):
        step = 1e-6 * rng.normal(size=gradient.shape)
        above, below = (
            float(evaluate([*values[:index], values[index] + each, *values[index + 1 :]])[0][0])
            for each in (step, -step)
        )
        assert_allclose(np.vdot(gradient, step), (above - below) / 2, rtol=1e-5, atol=1e-11)


NEWTON = js.SmoothingNewton()  # compiles faster than the default


@pytest.mark.slow
def test_forward_mode_and_second_derivatives_under_vmap():
    layer = CvxpyLayer(*ball(), method=NEWTON)

    def derivatives(function):
        def at(point):
            tangent = jax.jvp(function, (point, 1.5), (POINT[::-1], 0.3))[1]
            return tangent, jax.hessian(lambda p: jnp.sum(function(p, 1.5) ** 3))(point)

        return jax.jit(jax.vmap(at))(np.stack([POINT, POINT / 4]))

    found = derivatives(lambda *values: layer(*values)[0])
    for ours, exact in zip(found, derivatives(nearest), strict=True):
        assert_allclose(ours, exact, atol=1e-6)


def test_scan_carries_a_warm_start_in_float32():
    layer = CvxpyLayer(*ball(), method=NEWTON)
    points = np.float32([POINT + 0.01 * k * np.array([1, 1, 0]) for k in range(4)])

    def step(last, point):
        (x,), solution = layer.solve(point, 1, init=last)
        return solution, (x, solution.iterations)

    shapes = jax.eval_shape(lambda: layer.solve(points[0], 1)[1])
    failed = jax.tree.map(lambda s: np.full(s.shape, js.Status.STALLED, s.dtype), shapes)
    x, iterations = jax.device_get(jax.lax.scan(step, failed, points)[1])
    assert x.dtype == np.float32
    assert_allclose(x, points / np.linalg.norm(points, axis=1, keepdims=True), atol=1e-4)
    assert iterations[1:].max() < iterations[0]


def test_each_member_has_its_status_and_bad_ones_spare_the_shared_gradient():
    x, target = cp.Variable(), cp.Parameter()
    upper, weight = cp.Parameter(), cp.Parameter(nonneg=True)
    objective = cp.Minimize(cp.square(x) / 2 - target * x + weight * cp.abs(x))
    layer = CvxpyLayer(cp.Problem(objective, [x >= 0, x <= upper]), [target, upper, weight], [x])

    def total(target):
        (x,), solution = layer.solve(target, [5, np.inf, 1, -1, np.nan, 5], [1, 0, 0, 0, 0, -1])
        return x.sum(), (x, solution.status)

    gradient, (x, status) = jax.device_get(jax.jit(jax.grad(total, has_aux=True))(3.0))
    expected = ["SOLVED"] * 3 + ["PRIMAL_INFEASIBLE", "INVALID_INPUT", "INVALID_INPUT"]
    assert [js.Status(code).name for code in status] == expected
    assert_allclose(x[:3], [2, 3, 1], atol=1e-7)
    assert np.isfinite(x).all()
    assert_allclose(gradient, 2, atol=1e-6)


def test_smooth_gradient_is_that_of_the_central_path():
    x, target = cp.Variable(nonneg=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.square(x) / 2 - target * x))
    layer = CvxpyLayer(problem, [target], [x], method=NEWTON, smooth_gradient=7.0)
    slope = jax.jit(jax.value_and_grad(lambda t, kappa: layer(t, smooth_gradient=kappa)[0]))
    for kappa in 0.0, 0.1:  # x(x − t) = κ
        assert_allclose(slope(-1.0, kappa), (0, (1 - 1 / np.sqrt(1 + 4 * kappa)) / 2), atol=1e-6)


def test_attributes_and_duals_match_clarabel():
    rng = np.random.default_rng(1)
    places = ([0, 1, 1], [2, 0, 1])
    limit = cp.Parameter(2)
    pairs = [
        (cp.Variable((3, 3), symmetric=True), cp.Parameter((3, 3))),
        (cp.Variable((2, 2), diag=True), cp.Parameter((2, 2), symmetric=True)),
        (cp.Variable((2, 3), sparsity=places), cp.Parameter((2, 3))),
        (cp.Variable((2, 2), nonpos=True), cp.Parameter((2, 2), diag=True)),
        (cp.Variable((2, 1, 3)), cp.Parameter((2, 1, 3))),
        (cp.Variable(2, bounds=[-0.2, limit]), cp.Parameter(2)),
    ]
    variables, parameters = map(list, zip(*pairs, strict=True))
    y, Q = cp.Variable((2, 3)), cp.Parameter((3, 3), PSD=True)
    constraints = [y[:, :2] >= np.array([[1, -9], [2, 0.5]]), cp.SOC([2.0, 2.2], y, axis=1)]
    constraints.append(y[0, 2] == 0.3)
    cost = sum(cp.sum_squares(v - p) for v, p in pairs) + cp.quad_form(y[0], Q)
    problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(y[1] - 3) + 5), constraints)
    model = (
        problem,
        [*parameters, limit, Q],
        [*variables, y, *(dual for each in constraints for dual in each.dual_variables)],
    )
    layer = CvxpyLayer(*model)
    assert all(leaf.value is None for leaf in model[1] + model[2] if leaf.sparse_idx is None)

    values = [rng.normal(size=p.shape) for p in parameters] + [np.array([0.1, 9]), np.eye(3) + 0.3]
    values[1], values[3] = values[1] + values[1].T, np.diag([-1.0, 2.0])
    found, solution = layer.solve(*values[:-1], values[-1] + [[0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    expected = by_clarabel(*model, values)
    assert_allclose(solution.check().objective, problem.value, rtol=1e-8)
    for ours, theirs, variable in zip(found, expected, model[2], strict=True):
        assert ours.shape == variable.shape
        assert_allclose(ours, theirs.toarray() if sparse.issparse(theirs) else theirs, atol=1e-4)


def dense_program(layer, *values):
    values = [jnp.asarray(value, float) for value in values]
    return jax.jit(layer._maps.program)(layer._constants[np.dtype(float)], values)


@pytest.mark.parametrize("size", [3, 40])  # CVXPY has another backend for many parameters
def test_the_cone_program_is_the_one_cvxpy_makes(size):
    rng = np.random.default_rng(2)
    x, M = cp.Variable(size), cp.Parameter((size, size))
    D, weight = cp.Parameter((2, size), sparsity=([1, 0], [0, 2])), cp.Parameter(nonneg=True)
    cost = weight * cp.sum_squares(x) + cp.norm(M @ x - 1) + 2 * weight
    problem = cp.Problem(cp.Minimize(cost), [D @ x <= np.array([1, np.inf]), x[0] == M[1, 2]])
    layer = CvxpyLayer(problem, [M, D, weight], [x])
    M.value, weight.value = rng.normal(size=M.shape), 0.7
    D.value_sparse = sparse.coo_array(([2.0, 3.0], D.sparse_idx), D.shape)
    ours = dense_program(layer, M.value, D.value_sparse.toarray(), 0.7)
    theirs = problem.get_problem_data(CvxpySolver())[0]
    assert_allclose(ours.P.to_scipy().toarray(), theirs["P"].toarray())
    assert_allclose(ours.A.to_scipy().toarray(), theirs["A"].toarray())
    assert_allclose(np.r_[ours.q, ours.b, ours.offset], np.r_[theirs["c"], theirs["b"], 1.4])


def test_data_that_no_batched_parameter_enters_stay_shared():
    program = dense_program(CvxpyLayer(*ball()), np.ones((5, 3)), 1)
    assert [each.ndim for each in (program.P, program.q, program.A, program.b)] == [2, 2, 2, 1]
    program = dense_program(CvxpyLayer(*ball()), POINT, np.ones(5))
    assert [each.ndim for each in (program.P, program.q, program.A, program.b)] == [2, 1, 2, 2]


def test_copies_give_the_same_answer_and_a_failure_warns():
    layer = CvxpyLayer(*ball(), method=NEWTON)
    for each in layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        assert_allclose(each([3, 0, 4], 1)[0], [0.6, 0, 0.8], atol=1e-7)
        assert repr(each) == "CvxpyLayer(point: (3,), radius: () -> (3,))"
    with pytest.warns(UserWarning, match="INVALID_INPUT"):
        layer([3, np.nan, 4], 1)


def test_the_users_problem_can_still_be_copied_and_solved():
    problem, (point, radius), variables = ball()
    CvxpyLayer(problem, [point, radius], variables)
    point.value, radius.value = POINT, 1.0
    assert_allclose(copy.deepcopy(problem).solve(solver=cp.CLARABEL), -5, atol=1e-6)


def test_x64_may_be_switched_between_calls():
    """A float32 program meets this when it uses CvxpySolver, which turns x64 on for a while."""
    *model, values = MODELS["grasp"](np.random.default_rng(0), 2, fingers=5)
    layer, kept = CvxpyLayer(*model), []
    for x64, dtype in (False, np.float32), (True, np.float64), (False, np.float32):
        with jax.enable_x64(x64):
            kept.append(jax.jit(layer).lower(values[0][0], *values[1:]))
        assert kept[-1].out_info[0].dtype == dtype


def test_a_model_with_no_constraints_or_parameters():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(1 + np.array([2, 4]) @ x - cp.sum_squares(x)))
    (found,), solution = CvxpyLayer(problem, [], [x]).solve(method=NEWTON)
    assert_allclose(found, [1, 2], atol=1e-7)
    assert_allclose(solution.objective, 6)


@pytest.mark.skipif(not hasattr(cp.settings, "DIFFENGINE_CANON_BACKEND"), reason="CVXPY 1.10 on")
def test_a_backend_without_tensors_is_refused():
    x, target = cp.Variable(2), cp.Parameter(2, value=np.ones(2))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)))
    with pytest.raises(ValueError, match="canon_backend must give tensors"):
        CvxpyLayer(problem, [target], [x], canon_backend="DIFFENGINE")


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda x, p: cp.sum_squares(x) * p * p, "not DPP"),
        (lambda x, p: -cp.norm(x - p), "not DCP"),
        (lambda x, p: cp.norm(x - p * cp.Variable(integer=True)), "integer"),
    ],
)
def test_unsupported_models_are_refused(cost, message):
    x, p = cp.Variable(2), cp.Parameter(nonneg=True)
    with pytest.raises(ValueError, match=message):
        CvxpyLayer(cp.Problem(cp.Minimize(cost(x, p))), [p], [x])


def test_wrong_arguments_are_named():
    problem, (point, radius), (x,) = ball()
    for parameters, variables, error, message in [
        ([point], [x], ValueError, "radius once, not 0"),
        ([point, radius, point], [x], ValueError, "point once, not 2"),
        ([point, radius], [cp.Variable(name="other")], ValueError, "other, which is not in"),
        ([point, radius], x, TypeError, "variables must be a list"),
        ([x], [point, radius], TypeError, "parameters must be a list"),
    ]:
        with pytest.raises(error, match=message):
            CvxpyLayer(problem, parameters, variables)
    layer = CvxpyLayer(problem, [point, radius], [x])
    for values, error, message in [
        ([POINT], TypeError, r"\(point, radius\), but got 1"),
        ([POINT[:2], 1], ValueError, r"point \(argument 0\) must have shape \(3,\)"),
        ([np.ones((2, 2, 3)), 1], ValueError, "one batch axis"),
        ([np.ones((2, 3)), np.ones(4)], ValueError, "radius .* 4 members but point .* 2"),
        ([POINT, None], TypeError, "radius"),
    ]:
        with pytest.raises(error, match=message):
            layer(*values)
    with pytest.raises(TypeError, match="no option 'eps'; it takes method"):
        layer(POINT, 1, eps=1e-3)


WITHOUT_CVXPY = """
import pickle, sys
import jaxsoc
print(jaxsoc.interop.__all__, pickle.load(sys.stdin.buffer), {"cvxpy", "torch"} & set(sys.modules))
sys.modules["cvxpy"] = None
for use in lambda: jaxsoc.interop.CvxpySolver(), lambda: jaxsoc.interop.CvxpyLayer(None, [], []):
    try:
        use()
    except ImportError as error:
        print(error)
"""


def test_cvxpy_and_torch_are_imported_only_when_used():
    layer = CvxpyLayer(*ball())
    command = [sys.executable, "-c", WITHOUT_CVXPY]
    done = subprocess.run(command, input=pickle.dumps(layer), capture_output=True, check=True)
    first, *errors = done.stdout.decode().splitlines()
    assert first == f"['CvxpyLayer', 'CvxpySolver'] {layer} set()"
    assert [line.split()[0] for line in errors] == ["CvxpySolver", "CvxpyLayer"]
    assert all("pip install" in line for line in errors)

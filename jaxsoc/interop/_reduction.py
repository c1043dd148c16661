"""From a CVXPY problem to a `Model`.

CVXPY reduces a DPP problem to tensors that are linear in one vector of parameters. On the way it
packs symmetric, diagonal and sparse leaves, and reorders the constraints. Those steps only move
and scale entries, so sending the entries' own numbers through them shows where each one goes.
"""

import contextlib
import copy
import pickle
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions import Dgp2Dcp
from cvxpy.reductions.solution import Solution
from scipy import sparse

from jaxsoc._linear.sparse.matrix import Pattern
from jaxsoc.interop._model import Affine, Model, Parameter
from jaxsoc.interop._solver import CvxpySolver, cone_of


class _Symbolic(CvxpySolver):
    """Ends the reduction before it needs the parameters' values."""

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        return self._prepare_data_and_inv_data(problem)[1:]


def _listed(name: str, leaves: Any, kind: type, known: list[Any]) -> list[Any]:
    """Check a list of real leaves, each of which must be among those known."""
    if not isinstance(leaves, list | tuple) or not all(isinstance(e, kind) for e in leaves):
        raise TypeError(f"{name} must be a list of cvxpy.{kind.__name__}, not {leaves!r:.80}")
    for leaf in leaves:
        if not any(leaf.id == other.id for other in known):
            raise ValueError(f"{name} holds {leaf.name()}, which is not in the problem")
        if leaf.is_complex():
            raise TypeError(
                f"{name} holds the complex {leaf.name()}; give its two parts a real one each"
            )
    return list(leaves)


def _twin(problem: Any) -> Any:
    """A problem with the same ids, whose reduction leaves the user's own as it was.

    A reduction caches forms on the leaves, and CVXPY crashes on a deep copy of such a leaf.
    """
    parts = problem.objective, problem.constraints
    # A callback or a very deep expression cannot be pickled; those are reduced in place.
    with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError, RecursionError):
        parts = pickle.loads(pickle.dumps(parts))
    return cp.Problem(*parts)


def _reduced(problem: Any, gp: bool, backend: str | None) -> tuple[Any, Any, list[Any]]:
    """CVXPY's parametrised cone program, its chain of reductions and their inverse data."""
    if not problem.variables():
        raise ValueError("problem has no variables")
    if problem.is_mixed_integer():
        raise ValueError("problem has integer or boolean variables, which jaxsoc cannot solve for")
    if gp and not problem.is_dgp():
        raise ValueError("problem is not DGP: CVXPY cannot tell that it is a geometric program")
    if not gp and not problem.is_dcp():
        hint = ". It is a geometric program, so pass gp=True" * problem.is_dgp()
        raise ValueError(f"problem is not DCP: CVXPY cannot tell that it is convex{hint}")
    if not (problem.is_dpp("dgp") if gp else problem.is_dpp(quad_form_dpp="qp")):
        raise ValueError(
            "problem is not DPP, so its data are not affine in its parameters. Most often two "
            "parameters are multiplied, or one divides: compute that in JAX, and pass it as one "
            "parameter. See https://www.cvxpy.org/tutorial/dpp/"
        )
    if backend is None and not problem.parameters():
        backend = "SCIPY"  # CVXPY 1.10 would choose one that makes no tensors
    try:
        data, chain, inverse = _twin(problem).get_problem_data(
            _Symbolic(), gp=gp, enforce_dpp=True, canon_backend=backend
        )
    except cp.SolverError as error:
        raise ValueError(f"CVXPY cannot reduce problem to jaxsoc's cones: {error}") from error
    if not hasattr(data["param_prob"], "q"):
        raise ValueError("canon_backend must give tensors of the parameters, as SCIPY and COO do")
    return data["param_prob"], chain, inverse


def _numbered(shape: tuple[int, ...], first: int = 1) -> np.ndarray:
    return first + np.arange(np.prod(shape, dtype=int), dtype=float).reshape(shape)


def _linear_steps(chain: Any) -> list[Any]:
    return [step for step in chain.reductions if not isinstance(step, Dgp2Dcp)]


def _logarithms(chain: Any) -> dict[int, int]:
    """For each leaf of a geometric program, the id of the leaf that is its logarithm."""
    steps = [step for step in chain.reductions if isinstance(step, Dgp2Dcp)]
    return {old: new for s in steps for old, (new,) in (s.var_id_map | s.param_id_map).items()}


def _packing(parameter: Any, identity: int, program: Any, chain: Any) -> sparse.csr_array:
    """The matrix from a parameter's entries, by rows, to CVXPY's vector of parameters.

    `identity` is the parameter's id, or that of its logarithm.
    """
    numbers = _numbered(parameter.shape)
    # A symmetric parameter means its symmetric part, so that its gradient is symmetric too.
    symmetric = any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))
    views = [numbers, numbers.swapaxes(-1, -2)] if symmetric else [numbers]
    matrix = sparse.csr_array((program.total_param_size + 1, parameter.size))
    for view in views:
        packed = {identity: view}
        for reduction in _linear_steps(chain):
            packed = reduction.param_forward(packed)
        for key in packed.keys() & program.param_id_to_col.keys():
            columns = np.ravel(packed[key], order="F").astype(int) - 1
            rows = program.param_id_to_col[key] + np.arange(columns.size)
            weights = np.full(columns.size, 1 / len(views))
            matrix += sparse.csr_array((weights, (rows, columns)), matrix.shape)
    return matrix


def _described(parameter: Any, logarithmic: bool) -> Parameter:
    lower, upper = (
        np.broadcast_to(_dense(bound), parameter.shape).ravel() for bound in parameter.get_bounds()
    )
    least, most = (bound if np.isfinite(bound).any() else None for bound in (lower, upper))
    definite = bool(parameter.attributes["PSD"]) - bool(parameter.attributes["NSD"])
    return Parameter(parameter.name(), parameter.shape, least, most, definite, logarithmic)


def _dense(value: Any) -> np.ndarray:
    return value.toarray() if sparse.issparse(value) else np.asarray(value)


def _primal_places(program: Any, chain: Any) -> dict[int, Any]:
    places = program.split_solution(_numbered(program.x.shape))
    for reduction in reversed(_linear_steps(chain)):
        places = reduction.var_forward(places)
    return places | {old: places[new] for old, new in _logarithms(chain).items() if new in places}


def _duals_at(z: np.ndarray, wanted: list[Any], program: Any, chain: Any, inverse: Any) -> Any:
    """What CVXPY makes of this z, by the id of each dual variable of the wanted constraints."""
    primal, duals = {program.x.id: np.zeros(program.x.size)}, chain.solver._duals(z, inverse[-1])
    solution = Solution(cp.OPTIMAL, 0.0, primal, duals, {})
    for reduction, data in reversed(list(zip(chain.reductions, inverse, strict=True))[:-1]):
        solution = reduction.invert(solution, data)
    values = {}
    for constraint in wanted:
        twin = copy.copy(constraint)  # saving writes to the dual variables
        twin.dual_variables = [cp.Variable(dual.shape) for dual in constraint.dual_variables]
        if (value := solution.dual_vars.get(constraint.id)) is not None:
            twin.save_dual_value(value)
        for dual, own in zip(constraint.dual_variables, twin.dual_variables, strict=True):
            values[dual.id] = own.value
    return values


def _dual_places(
    variables: list[Any], problem: Any, program: Any, chain: Any, inverse: Any
) -> tuple[dict[int, Any], dict[int, Any]]:
    """The places of the dual variables among `variables`, and any scales that are not 1."""
    ids = {variable.id for variable in variables}
    owners = {d.id: c for c in problem.constraints for d in c.dual_variables if d.id in ids}
    if not owners:
        return {}, {}
    numbers = _numbered((program.constr_size,), 1 + program.x.size)
    wanted = list(owners.values())
    probes = [_duals_at(numbers**power, wanted, program, chain, inverse) for power in range(3)]
    places, scales = {}, {}
    for key, constraint in owners.items():
        weight, first, second = (probe[key] for probe in probes)
        known = weight is not None and not np.iscomplexobj(weight)
        if known:
            scale = np.where(weight == 0, 1, abs(weight))
            places[key] = np.rint(first / scale)
        # An entry that mixes several of z has a spread, which shows in its second moment.
        if not known or not np.allclose(weight * places[key] ** 2, second, rtol=1e-13, atol=0):
            raise ValueError(f"variables holds a dual of {constraint}, which cannot be recovered")
        if (scale != 1).any():
            scales[key] = scale
    return places, scales


def reduce(problem: Any, parameters: Any, variables: Any, gp: bool, backend: str | None) -> Model:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}")
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    parameters = _listed("parameters", parameters, cp.Parameter, problem.parameters())
    variables = _listed("variables", variables, cp.Variable, problem.variables() + duals)
    for parameter in problem.parameters():
        if (count := sum(parameter.id == given.id for given in parameters)) != 1:
            raise ValueError(f"parameters must hold {parameter.name()} once, not {count} times")

    program, chain, inverse = _reduced(problem, gp, backend)
    logarithms = _logarithms(chain)
    packings = [_packing(p, p.id, program, chain) for p in parameters]
    packings += [
        _packing(p, logarithms[p.id], program, chain) for p in parameters if p.id in logarithms
    ]
    cone, n = cone_of(program.cone_dims), program.x.size

    def affine(tensor: Any) -> Affine:
        slopes = tuple((tensor @ packing).tocoo() for packing in packings)
        return Affine(tensor[:, [-1]].toarray().ravel(), slopes)

    def matrix(tensor: Any, height: int) -> tuple[Pattern, Affine]:
        """The tensor has a row for each entry, by columns. Most are empty."""
        entries = sparse.coo_array(tensor)
        keep = (entries.data != 0) & (entries.row < height * n)
        used, rows = np.unique(entries.row[keep], return_inverse=True)
        triplets = entries.data[keep], (rows, entries.col[keep])
        columns, rows = np.divmod(used, max(height, 1))
        stored = sparse.csr_array(triplets, (used.size, tensor.shape[1]))
        return Pattern(rows, columns, (height, n)), affine(stored)

    maximize = isinstance(problem.objective, cp.Maximize)
    sign = -1 if maximize else 1  # CVXPY has negated the objective
    costs = sign * sparse.csr_array(program.q)
    constraints = sparse.csc_array(program.A if cone.size else (0, costs.shape[1]))

    places, scales = _dual_places(variables, problem, program, chain, inverse)
    places |= _primal_places(program, chain)
    return Model(
        parameters=tuple(_described(p, p.id in logarithms) for p in parameters),
        P=None if program.P is None else matrix(sign * program.P, n),
        q=affine(costs[:n]),
        A=matrix(-constraints, cone.size),
        b=affine(constraints[cone.size * n :].tocsr()),
        offset=affine(costs[n:]),
        cone=cone,
        maximize=maximize,
        places=tuple(
            # CVXPY drops a variable that is empty or enters only empty expressions.
            _dense(places.get(v.id, np.zeros(v.shape))).real.astype(np.int32).reshape(v.shape)
            for v in variables
        ),
        geometric=gp,
        scales=tuple(scales[v.id].reshape(v.shape) if v.id in scales else None for v in variables),
    )

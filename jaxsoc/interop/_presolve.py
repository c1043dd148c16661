"""The rewritings of a layer's curved blocks, for a program without parameters."""

from typing import Any

import numpy as np

from jaxsoc._linear.sparse.matrix import Pattern, Sparse, on_pattern
from jaxsoc._problems.program.problem import ConeProgram
from jaxsoc.interop._absolutes import without_absolutes
from jaxsoc.interop._model import Affine, Model
from jaxsoc.interop._powers import with_power_blocks
from jaxsoc.interop._rotation import Rotation, rotation_of
from jaxsoc.interop._substitution import substituted


def _model_of(program: ConeProgram) -> Model:
    """It returns nothing, so that any variable may be substituted out."""

    def vector(values: Any) -> Affine:
        return Affine(np.asarray(values).ravel(), ())

    def matrix(M: Sparse) -> tuple[Pattern, Affine]:
        return M._pattern, vector(M.values)

    P, (q, b, offset) = program.P, map(vector, (program.q, program.b, program.offset))
    P = None if P is None else matrix(P)
    return Model((), P, q, matrix(program.A), b, offset, program.cone, program.maximize, ())


def _program_of(model: Model) -> ConeProgram:
    P, A = (M and on_pattern(M[0], M[1].constant) for M in (model.P, model.A))
    data = P, model.q.constant, A, model.b.constant, model.cone
    program = ConeProgram(*data, offset=model.offset.constant[0], maximize=model.maximize)
    return program._with(_rotated=model.rotated)


def _joined(program: ConeProgram, rotation: Rotation | None) -> tuple[list[Any], Model]:
    model, steps = _model_of(program), []
    if rotation:
        model = substituted(model, rotation.matrix(model.cone.size), rotated=rotation.blocks)
    for rewrite in with_power_blocks, without_absolutes:
        if found := rewrite(model):
            steps.append(found[0])
            model = found[1]
    return steps, model


def presolved(program: ConeProgram) -> tuple[list[Any], ConeProgram]:
    """The rewritings that apply to a sparse program, in order, and what they make of it.

    Unless powers are joined, the pattern keeps its zeros, so that no value changes it.
    """
    finite = np.isfinite(program.b)
    rotation = rotation_of(program.cone, program.A.to_scipy(), lambda heads, _: finite[heads])
    if rotation or program.cone.power:
        steps, model = _joined(program, rotation)
        if steps:
            return [rotation] * bool(rotation) + steps, _program_of(model)
    return ([rotation], rotation.of_program(program)) if rotation else ([], program)

"""The Jordan algebra of one semidefinite block, with the functions of `block`.

Eigenvectors have no derivative where eigenvalues repeat, so autodiff never sees a decomposition.
Each rule solves a Lyapunov or Sylvester equation in a frozen basis, and is itself differentiable.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxsoc._cones.kinds.base import parts
from jaxsoc._cones.numerics import taylor
from jaxsoc._cones.numerics.autodiff import derivatives_of, frozen
from jaxsoc._cones.numerics.small import power_of_two
from jaxsoc._cones.numerics.taylor import ScalarFunction
from jaxsoc._cones.triangle import mat, vec
from jaxsoc._tracing.chunks import lapack
from jaxsoc._tracing.loops import vary_like


def _times(*matrices: jax.Array) -> jax.Array:
    return jnp.linalg.multi_dot(matrices, precision="highest")


def _jordan(a: jax.Array, b: jax.Array) -> jax.Array:
    return (_times(a, b) + _times(b, a)) / 2


def _eye(like: jax.Array) -> jax.Array:
    return jnp.eye(len(like), dtype=like.dtype)


def _eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvectors as columns and the eigenvalues, ascending, both frozen."""
    work = 10 * len(matrix) ** 3
    return frozen(lambda m: lapack(lambda a: tuple(lax.linalg.eigh(a)), m, work), matrix)


def _singular(matrix: jax.Array) -> tuple[jax.Array, ...]:
    return tuple(jnp.linalg.svd(matrix, full_matrices=False)[1:])


def _compose(vectors: jax.Array, values: jax.Array) -> jax.Array:
    return _times(vectors * values[None], vectors.T)


def _weigh(vectors: jax.Array, weights: jax.Array, matrix: jax.Array) -> jax.Array:
    """Multiply the entries that a matrix has in this basis."""
    return _times(vectors, weights * _times(vectors.T, matrix, vectors), vectors.T)


def _rounding(values: jax.Array) -> jax.Array:
    return 4 * math.sqrt(len(values)) * jnp.finfo(values.dtype).eps * jnp.abs(values).max()


def _divide(b: jax.Array, root: jax.Array, vectors: jax.Array, values: jax.Array) -> jax.Array:
    """X with root∘X = b, given the root's frozen decomposition. It is 0 on the null space."""
    means = (values[:, None] + values[None]) / 2
    regular = means > _rounding(values)
    weights = jnp.where(regular, 1 / jnp.where(regular, means, 1), 0)
    return lax.custom_linear_solve(
        lambda x: _jordan(root, x),
        vary_like(b, root),
        lambda _, b: _weigh(vectors, weights, b),
        symmetric=True,
    )


def product(x: jax.Array, y: jax.Array) -> jax.Array:
    return vec(_jordan(mat(x), mat(y)))


def det(x: jax.Array) -> jax.Array:
    return jnp.linalg.det(mat(x))


@jax.custom_jvp
def _basis(matrix: jax.Array, vectors: jax.Array, values: jax.Array, near: jax.Array) -> jax.Array:
    """The eigenvectors, which turn so that the matrix stays zero outside the blocks in `near`."""
    return vectors


@_basis.defjvp
def _basis_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    (matrix, _, values, near), basis = primals, _basis(*primals)
    blocks, gaps = _times(basis.T, matrix, basis), values[:, None] - values[None]
    turn = lax.custom_linear_solve(
        lambda x: jnp.where(near, x, _times(blocks, x) - _times(x, blocks)),
        jnp.where(near, 0, -_times(basis.T, tangents[0], basis)),
        lambda _, b: b / jnp.where(near, 1, gaps),
        symmetric=True,
    )
    return basis, _times(basis, turn)


def _clusters(joined: jax.Array) -> jax.Array:
    """Which eigenvalues belong together, given whether each belongs with the next."""
    labels = jnp.cumsum(jnp.concatenate([jnp.zeros(1, bool), ~joined]))
    return labels[:, None] == labels[None]


def _means(values: jax.Array, near: jax.Array) -> jax.Array:
    return jnp.where(near, values[None], 0).sum(axis=1) / near.sum(axis=1, dtype=values.dtype)


def _spectral(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    matrix = mat(x)
    vectors, values = _eigh(matrix)
    near = _clusters(jnp.diff(values) <= _rounding(values))
    basis = _basis(matrix, vectors, values, near)
    means = _means(jnp.diagonal(_times(basis.T, matrix, basis)), near)
    return basis, values + derivatives_of(means)


@jax.jit
def eigenvalues(x: jax.Array) -> jax.Array:
    """Ascending. Those that are equal to rounding have the derivatives of their mean."""
    return _spectral(x)[1]


@jax.jit
def frame(x: jax.Array) -> jax.Array:
    """The idempotents that go with the eigenvalues, as columns."""
    basis = _spectral(x)[0]
    return vec(basis[:, None] * basis[None])


@jax.custom_jvp
def _root(square: jax.Array, vectors: jax.Array, roots: jax.Array) -> jax.Array:
    return _compose(vectors, roots)


@_root.defjvp
def _root_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    root = _root(*primals)
    return root, _divide(tangents[0] / 2, root, *primals[1:])


@jax.jit
def sqrt(x: jax.Array) -> jax.Array:
    matrix = mat(x)
    vectors, values = _eigh(matrix)
    root = _root(matrix, vectors, jnp.sqrt(jnp.maximum(values, 0)))
    return jnp.where(values[0] < -4 * _rounding(values), jnp.nan, vec(root))


@jax.custom_jvp
def _inverse(matrix: jax.Array, value: jax.Array) -> jax.Array:
    return value


@_inverse.defjvp
def _inverse_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    value = _inverse(*primals)
    return value, -_times(value, tangents[0], value)


@jax.jit
def inverse(x: jax.Array) -> jax.Array:
    matrix = mat(x)
    vectors, values = _eigh(matrix)
    value = _inverse(matrix, _compose(vectors, 1 / jnp.where(values == 0, 1, values)))
    return jnp.where(jnp.any(values == 0), jnp.nan, vec(value))


@jax.custom_jvp
def _plus(v: jax.Array, mu: jax.Array, vectors: jax.Array, values: jax.Array) -> jax.Array:
    return _compose(vectors, jnp.where(mu == 0, jnp.maximum(values, 0), parts(values, abs(mu))[0]))


@_plus.defjvp
def _plus_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    """ds solves (2s − v)∘ds = s∘dv + 2μ·dμ·I.

    Its value comes from the ratios of the eigenvalues, which stay within [0, 1] at a kink. The
    second term is zero, and restores the derivatives that freezing those ratios lost.
    """
    (v, mu, vectors, values), (dv, dmu), s = primals, tangents[:2], _plus(*primals)
    fixed = lax.stop_gradient(mu)
    ups, _, roots = parts(values, abs(fixed))
    slopes = (ups[:, None] + ups[None]) / (roots[:, None] + roots[None])
    ds = _weigh(vectors, slopes, dv) + dmu * _compose(vectors, 2 * fixed / roots)
    root, moved = 2 * s - v, derivatives_of
    missed = _jordan(moved(s), dv) - _jordan(moved(root), ds) + 2 * moved(mu) * dmu * _eye(v)
    return s, ds + _divide(missed, root, vectors, roots)


def _scale(*arrays: jax.Array) -> jax.Array:
    scale = power_of_two(jnp.abs(lax.stop_gradient(jnp.hstack(arrays))).max())
    return jnp.where(scale == 0, 1, scale)


@jax.jit
def smooth_project(v: jax.Array, mu: jax.Array | float) -> jax.Array:
    mu = jnp.asarray(mu, v.dtype)
    scale = _scale(v, mu)
    matrix = mat(v / scale)
    return scale * vec(_plus(matrix, mu / scale, *_eigh(matrix)))


def chks(x: jax.Array, y: jax.Array, mu: jax.Array | float) -> jax.Array:
    return 2 * (x - smooth_project(x - y, mu))


@jax.jit
def fischer_burmeister(x: jax.Array, y: jax.Array, mu: jax.Array | float) -> jax.Array:
    mu = jnp.asarray(mu, x.dtype)
    scale = _scale(x, y, mu)
    a, b = mat(x / scale), mat(y / scale)
    # The singular values of this factor are good to rounding. Roots of eigenvalues would not be.
    factor = jnp.concatenate([a, b, math.sqrt(2) * (mu / scale) * _eye(a)])
    roots, rows = frozen(lambda m: lapack(_singular, m, 40 * len(a) ** 3), factor)
    return x + y - scale * vec(_root(_times(factor.T, factor), rows.T, roots))


def apply(f: ScalarFunction, x: jax.Array) -> jax.Array:
    """f of the eigenvalues, for a function of one number that may close over traced values.

    The derivatives in x come from the Taylor polynomial of f, evaluated on each cluster of
    eigenvalues that the polynomial fits.
    """
    if x.size == 1:
        return f(x[0])[None]
    matrix = mat(x)
    vectors, values = _eigh(matrix)
    expand = jax.jit(jax.vmap(lambda point: taylor.coefficients(f, point)))

    probes = lax.stop_gradient(expand(values))
    finite, gaps = jnp.isfinite(probes).all(axis=1), jnp.diff(values)
    probes = jnp.where(jnp.isfinite(probes), probes, 0)
    fits = jax.vmap(taylor.fits)(
        probes[:-1], probes[1:], values[:-1], gaps, finite[1:] & finite[:-1]
    )
    # A polynomial that fits each gap need not fit a long chain of them, which is then cut up.
    chains = _clusters(fits)
    first = jnp.argmax(chains, axis=1)
    whole = jax.vmap(taylor.fits)(
        probes[first], probes, values[first], (values - values[first]), finite[first] & finite
    )
    close = gaps <= jnp.finfo(x.dtype).eps ** 0.5 * jnp.abs(values[1:])
    holds = jnp.all(whole[None] | ~chains, axis=1)
    near = _clusters((fits & (holds[1:] | close)) | (gaps == 0))
    centres = values[jnp.argmax(near, axis=1)]
    coefficients = expand(centres)

    def polynomial(basis: jax.Array, matrix: jax.Array) -> jax.Array:
        offset = jnp.where(near, _times(basis.T, matrix, basis), 0) - jnp.diag(centres)
        total = jnp.diag(coefficients[:, -1])
        for k in reversed(range(taylor.DEGREE)):
            total = _times(total, offset) + jnp.diag(coefficients[:, k])
        return vec(_times(basis, total, basis.T))

    value = lax.stop_gradient(vec(_compose(vectors, jax.vmap(f)(values))))
    return value + derivatives_of(polynomial(_basis(matrix, vectors, values, near), matrix))

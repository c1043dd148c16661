"""The eigenvectors of graded 3 × 3 matrices, in closed form. The trailing axes hold many."""

import math

import jax
import jax.numpy as jnp

from jaxsoc._cones.numerics.small import dot, settled, stack, total

Vector = tuple[jax.Array, ...]

_PAIRS = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))  # how a symmetric matrix is held


def _inner(a: Vector, b: Vector) -> jax.Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _times(m: Vector, x: Vector) -> Vector:
    return tuple(_inner((m[i], m[j], m[k]), x) for i, j, k in ((0, 5, 4), (5, 1, 3), (4, 3, 2)))


def _adjugate(m: Vector) -> Vector:
    a, b, c, d, e, f = m
    return b * c - d * d, a * c - e * e, a * b - f * f, e * f - a * d, d * f - b * e, d * e - c * f


def _gram(rows: jax.Array) -> jax.Array:
    """R'R, with trace 1."""
    gram = stack(*(dot(rows[:, i], rows[:, j]) for i, j in _PAIRS))
    return gram / total(gram[:3])[None]


def _standard(m: jax.Array) -> jax.Array:
    """The matrix shifted to trace 0 and scaled to norm √6, so that λ³ − 3λ is its determinant."""
    first, second = m[0] - m[1], m[1] - m[2]
    a, c = (2 * first + second) / 3, -(first + 2 * second) / 3
    a = a + jnp.finfo(m.dtype).eps ** 2  # parts the eigenvalues of a multiple of the identity
    m = stack(a, -a - c, c, m[3], m[4], m[5])
    return m / jnp.sqrt((dot(m[:3], m[:3]) + 2 * dot(m[3:], m[3:])) / 6)[None]


def _isolated(m: Vector) -> tuple[jax.Array, jax.Array]:
    """The eigenvalue of a `_standard` matrix that stands furthest apart, and its vector."""
    cofactors = _adjugate(m)
    det = m[0] * cofactors[0] + m[5] * cofactors[5] + m[4] * cofactors[4]
    size = jnp.abs(det)
    root = math.sqrt(3) + size * (0.16556 + size * (-0.02058 + size * 0.00240))
    for _ in range(1 if det.dtype == jnp.float32 else 2):
        root = (2 * root**3 + size) / (3 * root**2 - 3)
    root = settled(jnp.where(det < 0, -root, root))
    # Every column of this adjugate is a multiple of the eigenvector. Take the longest.
    a, b, c, d, e, f = settled(stack(*_adjugate((*(x - root for x in m[:3]), *m[3:]))))
    first, second = (a >= b) & (a >= c), b >= c
    choices = ((a, f, e), (f, b, d), (e, d, c))
    vector = stack(*(jnp.where(first, x, jnp.where(second, y, z)) for x, y, z in choices))
    return root, settled(vector / jnp.sqrt(dot(vector, vector))[None])


def _frame(m: Vector) -> jax.Array:
    """The eigenvectors of a `_standard` matrix as rows, from the largest eigenvalue down."""
    root, isolated = _isolated(m)
    # Two columns of the reflection that takes the third axis to the isolated vector.
    x, y, z = isolated[0], isolated[1], isolated[2]
    sign = jnp.where(z < 0, -1, 1).astype(z.dtype)
    k = 1 / (1 + jnp.abs(z))
    u, w = (1 - k * x * x, -k * x * y, -sign * x), (-k * x * y, 1 - k * y * y, -sign * y)
    image = _times(m, u)
    half, off = _inner(u, image) + root / 2, _inner(w, image)
    radius = jnp.abs(half) + jnp.sqrt(half**2 + off**2) + jnp.finfo(z.dtype).eps ** 2
    along, across = jnp.where(half < 0, off, radius), jnp.where(half < 0, radius, off)
    # The tangent of half the angle gives a rotation even where the angle is only noise.
    tan = jnp.where(along < 0, -across, across) / (jnp.abs(along) + jnp.sqrt(radius**2 + off**2))
    twice = 2 / (1 + tan**2)
    cos, sin, one, two = (twice - 1)[None], (twice * tan)[None], stack(*u), stack(*w)
    upper, lower = cos * one + sin * two, cos * two - sin * one
    orders = ((isolated, upper), (upper, lower), (lower, isolated))
    return settled(jnp.stack([jnp.where(root[None] > 0, a, b) for a, b in orders]))


def decompose(rows: jax.Array, duals: jax.Array, det: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvectors, as rows, and the eigenvalues of M = R'R, from the largest down.

    `rows` is R, `duals` is the transpose of its inverse, and `det` is |det R|. Every eigenvalue
    keeps its relative accuracy, however far apart they are: M/tr M − M⁻¹/tr M⁻¹ has the same
    eigenvectors with even gaps, the extreme eigenvalues are norms, and the third follows from det.
    """
    standard = _standard(_gram(rows) - _gram(duals))
    frame = _frame(tuple(standard[k] for k in range(6)))

    def stretch(matrix: jax.Array, vector: jax.Array) -> jax.Array:
        image = tuple(dot(matrix[k], vector) for k in range(3))
        return jnp.sqrt(_inner(image, image))

    high, inverse_low = stretch(rows, frame[0]), stretch(duals, frame[2])
    # A stack would take in both norms, and XLA would not vectorise that kernel.
    rank = jnp.arange(3).reshape(3, *[1] * det.ndim)
    others = jnp.where(rank == 1, (det / high * inverse_low)[None], (1 / inverse_low)[None])
    return frame, jnp.where(rank == 0, high[None], others) ** 2

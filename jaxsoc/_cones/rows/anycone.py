"""The part of `rowwise` that the function forms use, for cones of every kind.

The rows before the first semidefinite, exponential or power block go to `rowwise`, and the later
ones to their `Kind`. A cone without later blocks thus compiles to `rowwise` alone.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones import triangle
from jaxsoc._cones.algebra import matrix_block
from jaxsoc._cones.cone import Cone
from jaxsoc._cones.kinds.base import Kind
from jaxsoc._cones.kinds.catalogue import Group, groups_of
from jaxsoc._cones.kinds.nonsymmetric import Nonsymmetric
from jaxsoc._cones.layout import has_later_blocks, second_order_end, take
from jaxsoc._cones.rows import rowwise
from jaxsoc._cones.rows.rowwise import Spectrum, Split, on_blocks

__all__ = ["Spectrum", "Split", "on_blocks"]


def _front(cone: Cone) -> Cone:
    return Cone(cone.zero, cone.nonneg, cone.soc)


def _later(cone: Cone) -> list[Group]:
    return groups_of(Cone(second_order_end(cone), psd=cone.psd, exp=cone.exp, power=cone.power))


def _joined(front: jax.Array, blocks: Sequence[jax.Array], cone: Cone) -> jax.Array:
    """A vector from its parts. A block may give one number for all its rows."""
    rows = [group.rows for group in _later(cone)]
    places = np.concatenate([np.arange(len(front)), *(own.ravel() for own in rows)])
    flat = (jnp.broadcast_to(b, own.shape).ravel() for b, own in zip(blocks, rows, strict=True))
    return take(jnp.concatenate([front, *flat]), np.argsort(places))


def _by_parts(
    x: jax.Array,
    cone: Cone,
    of_rows: Callable[[jax.Array, Cone], jax.Array],
    of_blocks: Callable[[Kind, jax.Array], jax.Array],
) -> jax.Array:
    if not has_later_blocks(cone):
        return of_rows(x, cone)
    if x.ndim > 1:
        return jax.vmap(lambda x: _by_parts(x, cone, of_rows, of_blocks))(x)
    front = x[: second_order_end(cone)]
    front = of_rows(front, _front(cone)) if front.size else front
    return _joined(front, [of_blocks(kind, take(x, rows)) for kind, rows in _later(cone)], cone)


def _norm(_: Kind, x: jax.Array) -> jax.Array:
    scale = jnp.maximum(jnp.abs(x).max(axis=0, keepdims=True), jnp.finfo(x.dtype).tiny)
    return scale * jnp.linalg.norm(x / scale, axis=0, keepdims=True)


def total(x: jax.Array, cone: Cone) -> jax.Array:
    return _by_parts(x, cone, rowwise.total, lambda _, x: x.sum(axis=0, keepdims=True))


def mean(x: jax.Array, cone: Cone) -> jax.Array:
    return _by_parts(x, cone, rowwise.mean, lambda _, x: x.mean(axis=0, keepdims=True))


def size(x: jax.Array, cone: Cone) -> jax.Array:
    return _by_parts(x, cone, rowwise.size, lambda kind, x: _norm(kind, x) / kind.size**0.5)


def radius(x: jax.Array, cone: Cone) -> jax.Array:
    """The size of what cancels in a block's distance from the boundary."""
    return _by_parts(x, cone, rowwise.radius, _norm)


def head(x: jax.Array, cone: Cone) -> jax.Array:
    """For a point of the cone, a size of each block that is 0 at the apex only."""
    return _by_parts(x, cone, rowwise.head, _norm)


def lowest(x: jax.Array, cone: Cone, dual: bool = False) -> jax.Array:
    """Each block's lowest eigenvalue. A block without any has 1 inside K, or K*, and else 0."""

    def of_blocks(kind: Kind, x: jax.Array) -> jax.Array:
        if not isinstance(kind, Nonsymmetric):
            return jax.vmap(matrix_block.eigenvalues, 1, 1)(x)[:1]
        flat = kind.flat(kind.from_dual(x) if dual else x)
        return (flat.applies & flat.keeps.all(axis=0)).astype(x.dtype)

    return _by_parts(x, cone, rowwise.lowest, of_blocks)


def is_interior(x: jax.Array, cone: Cone, dual: bool = False) -> jax.Array:
    """Whether every block lies strictly inside K, or K*."""
    return jnp.all(on_blocks(lowest(x, cone, dual), cone, 1) > 0)


def first_rows(cone: Cone) -> np.ndarray:
    """Whether each row is the first of a block."""
    return np.isin(np.arange(cone.size), [row for _, rows in groups_of(cone) for row in rows[0]])


def degree(cone: Cone) -> int:
    return sum(group.kind.degree for group in groups_of(cone))


def inward(cone: Cone) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the half-widths of a box that lies inside the cone, or is 1 on a zero row."""
    centre, widths = rowwise.inward(cone)
    for kind, rows in _later(cone):
        with jax.ensure_compile_time_eval():
            centre[rows] = kind.center(np.float32)[..., 0]
        share = 0.1 if isinstance(kind, Nonsymmetric) else 0.5 / triangle.order_of(kind.size)
        widths[rows] = np.where(centre[rows] == 1, 0, share)
    return centre, widths


def identity(cone: Cone, dtype: Any) -> jax.Array:
    """The point with s = z at μ = 1, which is e in a Jordan algebra, with 0 on the zero rows."""
    front = rowwise.identity(_front(cone), dtype)
    if not has_later_blocks(cone):
        return front
    return _joined(front, [kind.center(dtype)[..., 0] for kind, _ in _later(cone)], cone)


def project(x: jax.Array, cone: Cone, dual: bool = False) -> jax.Array:
    def of_blocks(kind: Kind, x: jax.Array) -> jax.Array:
        s, z, _ = kind.split(-x if dual else x, jnp.zeros((), x.dtype))
        return z if dual else s

    return _by_parts(x, cone, lambda x, cone: rowwise.project(x, cone, dual), of_blocks)


def preimage(z: jax.Array, mu: jax.Array, cone: Cone) -> jax.Array:
    """`rowwise.preimage`, for a cone with a Jordan algebra."""
    least = jnp.maximum(mu, jnp.finfo(z.dtype).tiny)

    def one(z: jax.Array) -> jax.Array:
        shares = mu**2 / jnp.maximum(matrix_block.eigenvalues(z), least)
        return (matrix_block.frame(z) * shares[None]).sum(axis=1) - z

    return _by_parts(
        z, cone, lambda z, cone: rowwise.preimage(z, mu, cone), lambda _, z: jax.vmap(one, 1, 1)(z)
    )


class Operator(NamedTuple):
    """`rowwise.Operator`, with the frames and eigenvalues of the later blocks."""

    front: rowwise.Operator | None
    frames: tuple[Any, ...]
    eigenvalues: tuple[jax.Array, ...]

    def map(self, f: Callable[..., jax.Array], *others: "Operator") -> "Operator":
        front = self.front and self.front.map(f, *(o.front for o in others if o.front))
        eigenvalues = map(f, self.eigenvalues, *(other.eigenvalues for other in others))
        return Operator(front, self.frames, tuple(eigenvalues))

    def apply(self, y: jax.Array, cone: Cone, careful: bool = False) -> jax.Array:
        front = y[: second_order_end(cone)]
        front = self.front.apply(front, _front(cone), careful) if self.front else front
        each = zip(_later(cone), self.frames, self.eigenvalues, strict=True)
        blocks = [kind.apply(frame, values, take(y, rows)) for (kind, rows), frame, values in each]
        return _joined(front, blocks, cone)


def spectrum(v: jax.Array, mu: jax.Array | float, cone: Cone) -> Any:
    """The costly part of a `split` that is worth keeping. Later blocks keep nothing."""
    return None if has_later_blocks(cone) else rowwise.spectrum(v, mu, cone)


def split(v: jax.Array, mu: jax.Array | float, cone: Cone, known: Spectrum | None = None) -> Split:
    if not has_later_blocks(cone):
        return rowwise.split(v, mu, cone, known)
    mu, end = jnp.asarray(mu, v.dtype), second_order_end(cone)
    front = rowwise.split(v[:end], mu, _front(cone)) if end else None
    kinds = [kind for kind, _ in _later(cone)]
    s, z, slopes = zip(*(kind.split(take(v, rows), mu) for kind, rows in _later(cone)), strict=True)
    frames, of_s, of_z = zip(*slopes, strict=True)

    # μ·∂s/∂μ is 2Dz.
    shifts = [2 * k.apply(*own) for k, *own in zip(kinds, frames, of_s, z, strict=True)]
    rate = jnp.where(mu > 0, 1 / jnp.where(mu > 0, mu, 1), 0)
    drift, blur = [rate * x for x in shifts], [jnp.where(mu > 0, x, 0) for x in shifts]

    def whole(name: str, blocks: Sequence[jax.Array]) -> jax.Array:
        return _joined(getattr(front, name) if front else v[:0], blocks, cone)

    D: Any = Operator(front.s_slope if front else None, frames, of_s)
    C: Any = Operator(front.z_slope if front else None, frames, of_z)
    return Split(whole("s", s), whole("z", z), D, C, whole("drift", drift), whole("blur", blur))

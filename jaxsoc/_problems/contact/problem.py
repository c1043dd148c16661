"""The frictional contact problem."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from jaxsoc._linear.sparse.or_dense import Matrix
from jaxsoc._problems.contact.dynamics import local_form
from jaxsoc._problems.contact.equations import ContactForm
from jaxsoc._problems.problem import Problem, as_matrix, check_shape, default_float, float_type
from jaxsoc._tracing.arrays import as_array, check_flag


def _rows(name: str, vector: jax.Array, multiple: int, meaning: str) -> int:
    if not vector.ndim or not vector.shape[-1] or vector.shape[-1] % multiple:
        raise ValueError(f"{name} must be a vector with {meaning}, not of shape {vector.shape}")
    return vector.shape[-1]


def _batched_local_form(M: Matrix, H: Matrix, f: jax.Array, w: jax.Array) -> tuple[Any, jax.Array]:
    """`local_form` over any batch axes. An array that has none is shared."""
    batches = {"M": M.shape[:-2], "H": H.shape[:-2], "f": f.shape[:-1], "w": w.shape[:-1]}
    batch = max(batches.values(), key=len)
    for name, own in batches.items():
        if own not in ((), batch):
            raise ValueError(f"{name} must have the batch axes {batch} or none, not {own}")
    function: Any = local_form
    for _ in batch:
        function = jax.vmap(function, in_axes=tuple(0 if own else None for own in batches.values()))
    return function(M, H, f, w)


@dataclass(frozen=True, eq=False)
class FrictionalContact(Problem):
    """Find contact forces r and velocities u = Wr + q that obey Coulomb's law in three dimensions.

    Each contact has three rows, the normal one first. With K = {‖r_T‖ ≤ μ r_N} and
    û = u + (μ‖u_T‖, 0, 0), the law is r ∈ K, û ∈ K* and r'û = 0. The solution has `r` and `u`.

    Args:
        W: A matrix of shape (3c, 3c) for c contacts. It may be singular, and is not symmetrised.
        q: Shape (3c,).
        mu: The friction coefficients, from 0 up: a scalar, or shape (c,). A batch of scalars has
            shape (members, 1).
        relaxed: Solve the convex relaxation, with û = u, in which sliding contacts lift off.
    """

    W: Any
    q: Any
    mu: Any
    relaxed: bool = field(default=False, kw_only=True)

    _ranks: ClassVar = {"W": 2, "q": 1, "mu": 1}
    _default_iterations: ClassVar = 2000
    _has_separate_rescue: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._check()

    @classmethod
    def from_dynamics(
        cls, M: Any, H: Any, f: Any, w: Any, mu: Any, *, relaxed: bool = False
    ) -> Self:
        """The problem with Mv = Hr + f and u = H'v + w, differentiable in all its arrays.

        It has W = H'M⁻¹H and q = H'M⁻¹f + w. W is sparse if M and H both are. A singular M gives
        the status `INVALID_INPUT`.

        Args:
            M: The mass matrix, of shape (m, m), which need not be symmetric.
            H: Shape (m, 3c).
            f: Shape (m,).
            w: Shape (3c,).
            mu: The friction coefficients: a scalar, or shape (c,).
            relaxed: Solve the convex relaxation.
        """
        M, H, f, w = as_matrix("M", M), as_matrix("H", H), as_array("f", f), as_array("w", w)
        m, n = _rows("f", f, 1, "an entry or more"), _rows("w", w, 3, "three entries per contact")
        check_shape("M", M, (m, m), "to match f")
        check_shape("H", H, (m, n), "to match f and w")
        dtype = float_type((M, H, f, w, as_array("mu", mu))) or default_float()
        W, q = _batched_local_form(*jax.tree.map(lambda a: jnp.asarray(a, dtype), (M, H, f, w)))
        return cls(W, q, mu, relaxed=relaxed)

    def _check(self) -> None:
        check_flag("relaxed", self.relaxed)
        W, q, mu = as_matrix("W", self.W), as_array("q", self.q), as_array("mu", self.mu)
        n = _rows("q", q, 3, "three entries per contact")
        check_shape("W", W, (n, n), "to match q")
        if mu.shape[-1:] not in ((), (1,)):
            check_shape("mu", mu, (n // 3,), "to match q, or be a scalar,")
        self._set_arrays(W=W, q=q, mu=mu)
        self._set(mu=jnp.broadcast_to(self.mu, (*mu.shape[:-1], n // 3)))

    def _sizes(self) -> dict[str, int]:
        return dict.fromkeys(("r", "u"), self.q.shape[-1])

    def _kept_on_device(self) -> "FrictionalContact":
        return self._with(W=self.W.todense()) if hasattr(self.W, "todense") else self

    def _form(self) -> ContactForm:
        return ContactForm(self.W, self.q, self.mu, bool(self.relaxed))

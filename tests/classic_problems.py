"""Classic nonlinear complementarity problems, with the starts of MCPLIB.

Problems of one size share a function, whose first argument picks one, and so a compilation.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

SHINDO_STARTS = [
    (0, 0, 0, 0),
    (1, 1, 1, 1),
    (100, 100, 100, 100),
    (1, 0, 1, 0),
    (1, 0, 0, 0),
    (0, 1, 1, 0),
    (0, 1, 0, 1),
    (1.25, 0, 0, 0.5),
]


def _quadratics(x, second, third, constant):
    a, b, c, d = x
    return jnp.stack(
        [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + second * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + third * d - constant,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
    )


def _mathiesen(x, alpha, b2, b3, shift=0):
    level, p1, p2, p3 = x
    income = b2 * p2 + b3 * p3
    return jnp.stack(
        [
            p2 + p3 - p1,
            level - alpha * income / (p1 + shift),
            b2 - level - (1 - alpha) * income / (p2 + shift),
            b3 - level,
        ]
    )


def _padded(first):
    """A function of one variable, beside three equations that are easy."""
    return lambda x: jnp.concatenate([first(x[:1]), x[1:] - 1])


OF_FOUR = {
    "kojima_shindo": lambda x: _quadratics(x, 10, 9, 9),
    "josephy": lambda x: _quadratics(x, 3, 3, 1),
    "mathiesen_a": lambda x: _mathiesen(x, 0.9, 5, 3),
    "mathiesen_b": lambda x: _mathiesen(x, 0.75, 1, 0.5),
    "mathiesen_c": lambda x: _mathiesen(x, 0.75, 1, 2),
    "modified_mathiesen": lambda x: _mathiesen(x, 0.9, 5, 3, shift=1),
    "fading_row": _padded(lambda x: -1 / (1 + x)),
    "vanishing_x": lambda x: x + 1,
    "vanishing_both": lambda x: x + jnp.roll(x, 1) / 2,
}
OF_ONE = {
    "billups": lambda x: (x - 1) ** 2 - 1.01,
    "reciprocal": lambda x: -1 / (1 + x),
    "exponential": lambda x: -jnp.exp(-x),
    "positive_exponential": lambda x: jnp.exp(-x),
    "saturating": lambda x: jnp.tanh(x) - 1,
    "hinge": lambda x: jnp.minimum(x - 1, 0),
    "pole": lambda x: -1 / (1 - x) ** 2,
    "negative": lambda x: -1 - 0 * x,
    "three_roots": lambda x: (x - 1) * (x - 2) * (x - 3),
    "triple_root": lambda x: (x - 1) ** 3,
    "cube": lambda x: x**3,
    "distant": lambda x: jnp.log1p(x) - 12,
    "steep": lambda x: jnp.exp(x) - 1e6,
    "narrow_domain": lambda x: -jnp.log(1 - x) - 5,
    "root": lambda x: jnp.sqrt(x) + 1,
}


def chosen(table):
    """F(x, index, factor, unit): `factor` times a function of the table, at x / unit."""
    return lambda x, index, factor, unit: factor * lax.switch(index, list(table.values()), x / unit)


def cournot(x, gamma, L, c, beta):
    total = jnp.sum(x)
    price = (5000 / total) ** (1 / gamma)
    return c + (L * x) ** (1 / beta) - price * (1 - x / (gamma * total))


_FIVE = np.array([10.0, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])
_TEN = (
    np.array([5.0, 3, 8, 5, 1, 3, 7, 4, 6, 3]),
    np.array([1.2, 1, 0.9, 0.6, 1.5, 1, 0.7, 1.1, 0.95, 0.75]),
)
# Each market's arguments, its starts besides all ones and all tens, and its first firms' output.
MARKETS = [
    ((1.1, 0.2, *_FIVE), [], (36.9325108157, 41.8181416604, 43.7065785223)),
    ((1.1, 5.0, *_FIVE), [], (15.4293075722, 12.4985817306, 9.6634729716)),
    (
        (1.2, 10.0, *_TEN),
        [(1, 1.2, 1.4, 1.6, 1.8, 2.1, 2.3, 2.5, 2.7, 2.9), (7, 4, 3, 1, 18, 4, 1, 6, 3, 2)],
        (7.4415466971, 4.0978104473, 2.5906437474),
    ),
]

"""The description of a cone, its layout, and functions mapped over its blocks."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxsoc import Cone
from jaxsoc._cones import layout
from jaxsoc._cones.algebra import blockwise, matrix_block

MIXED = Cone(zero=2, nonneg=1, soc=(3, 2, 1, 3))
EVERY = Cone(1, 1, (2,), psd=(3, 1), exp=2, power=(0.25, 2 / 3))


def test_a_cone_is_an_immutable_value():
    same = Cone(np.int64(2), 1, np.array([3, 2, 1, 3]))
    assert same == MIXED and hash(same) == hash(MIXED)
    assert (MIXED.size, Cone().size) == (12, 0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        same.zero = 0


def test_every_kind_counts_in_the_size_and_the_value():
    same = Cone(1, 1, [2], psd=np.array([3, 1]), exp=np.int32(2), power=np.array([0.25, 2 / 3]))
    assert same == EVERY and hash(same) == hash(EVERY) and EVERY.size == 4 + 7 + 6 + 6
    for change in ({"psd": (1, 3)}, {"exp": 1}, {"power": (0.25, 0.5)}):
        assert dataclasses.replace(EVERY, **change) != EVERY
    assert pickle.loads(pickle.dumps(EVERY)) == EVERY


def test_a_cone_pickled_without_the_later_fields_equals_a_new_one():
    old = object.__new__(Cone)
    vars(old).update(zero=2, nonneg=1, soc=(3, 2, 1, 3))
    loaded = pickle.loads(pickle.dumps(old))
    assert (loaded, hash(loaded), repr(loaded), loaded.size) == (
        MIXED,
        hash(MIXED),
        repr(MIXED),
        12,
    )


@pytest.mark.parametrize(
    "cone", [Cone(), MIXED, EVERY, Cone(soc=(3,) * 20 + (4,) * 2, power=(0.1,) * 9)]
)
def test_repr_rebuilds_the_cone(cone):
    assert eval(repr(cone)) == cone


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"zero": -1}, ValueError),
        ({"nonneg": 1.5}, TypeError),
        ({"soc": 3}, TypeError),
        ({"soc": (3, 0)}, ValueError),
        ({"psd": 3}, TypeError),
        ({"psd": (0,)}, ValueError),
        ({"exp": (3,)}, TypeError),
        ({"power": 0.5}, TypeError),
        ({"power": ("0.5",)}, TypeError),
        ({"power": (1.0,)}, ValueError),
        ({"power": (np.nan,)}, ValueError),
    ],
)
def test_a_bad_size_names_its_argument(arguments, error):
    with pytest.raises(error, match=next(iter(arguments))):
        Cone(**arguments)


def test_blocks_are_grouped_by_size():
    found = [(g.size, g.blocks.tolist(), g.rows.tolist()) for g in layout.groups(MIXED)]
    assert found == [
        (1, [0, 3], [[2], [8]]),
        (3, [1, 4], [[3, 4, 5], [9, 10, 11]]),
        (2, [2], [[6, 7]]),
    ]


@pytest.mark.parametrize("cone", [Cone(), Cone(zero=2), MIXED, Cone(1, 1, psd=(2, 1, 2))])
def test_join_undoes_split(cone):
    x = np.arange(2.0 * cone.size).reshape(cone.size, 2)
    round_trip = jax.jit(lambda x: layout.join(x[: cone.zero], layout.split(x, cone), cone))
    assert_array_equal(round_trip(x), x)


def test_map_blocks_treats_each_block_by_its_algebra():
    def choose(module):
        return jnp.multiply if module is matrix_block else lambda a, b: a[::-1] + b

    cone = Cone(0, 1, (3, 2, 3), psd=(2,))
    result = blockwise.map_blocks(choose, cone, jnp.arange(12.0), jnp.full(12, 100.0))
    assert_array_equal(result, [100, 103, 102, 101, 105, 104, 108, 107, 106, 900, 1000, 1100])

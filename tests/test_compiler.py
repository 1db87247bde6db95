"""The compiler's door: layouts are checked, and a user's code is traced without being touched."""

import functools
import math
import sys
from dataclasses import dataclass
from math import tanh
from typing import NamedTuple

import numpy as np
import pytest

import tweezer_hil as th
from tweezer_hil._support.records import new_record
from tweezer_hil.compiler import Bundle, Matrix, Vector, kernel, unpacker

pytestmark = pytest.mark.fast


class Scale:
    factor: float


class Offset:
    factor: float


class Scaling(NamedTuple):
    scale: Scale
    row: int
    values: Matrix


class Other(NamedTuple):
    values: Vector


scaling_in = unpacker(Scaling)
SOUND = Scaling(new_record(Scale, factor=2), 1, np.arange(6.0).reshape(2, 3))


def test_a_kernel_finds_items_by_name_and_refuses_another_layout():
    @kernel("f8(i8)", cached=False)
    def last_scaled(address):
        scaling = scaling_in(address)
        return scaling.scale.factor * scaling.values[scaling.row, -1]

    sound, other = Bundle(SOUND), Bundle(Other(np.zeros(3)))
    assert last_scaled(sound.address) == 10
    with pytest.raises(TypeError, match="no Scaling"):
        last_scaled(other.address)


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("values", np.zeros(3)),
        ("values", np.zeros((2, 3), dtype=int)),
        ("values", np.zeros((2, 3)).T),
        ("row", 1.0),
        ("scale", new_record(Offset)),
    ],
)
def test_an_item_that_is_not_as_declared_is_named(name, wrong):
    with pytest.raises(TypeError, match=f"Scaling.{name} is not as it is declared"):
        Bundle(SOUND._replace(**{name: wrong}))


@dataclass(frozen=True)
class Limiter:
    level: float

    def __call__(self, x):
        return self.level * math.tanh(x / self.level)

    @staticmethod
    def plain(x):
        return tanh(x)


class Holder:
    def __init__(self):
        self.limiter = Limiter(1.0)


def closed_over(function):
    return lambda x: function(x)


def by_default(x, *, function=tanh):
    return function(x)


HELPERS = {
    "instance": Limiter(1.0),
    "bound method": Limiter(1.0).__call__,
    "static method": lambda x: Limiter.plain(x),
    "attribute": lambda x, holder=Holder(): holder.limiter(x),  # noqa: B008
    "closure": closed_over(math.tanh),
    "default": by_default,
    "partial": functools.partial(by_default),
    "cached": functools.cache(Limiter.plain),
}


def own_globals():
    """This module's own, which a copy of a function does not have."""
    return sys.modules[__name__].__dict__


class Base(th.NodeModel):
    def motion(self, x, y):
        real = sys.modules["math"]
        assert (own_globals()["math"], own_globals()["tanh"]) == (real, real.tanh)
        return y, 2 * tanh(y) - y - x


@pytest.mark.parametrize("name", HELPERS)
def test_math_is_traced_through_any_helper_and_the_module_stays_as_it_is(name):
    helper = HELPERS[name]

    class Node(Base):
        def motion(self, x, y):
            rate, push = super().motion(x, y)
            return rate, push + helper(y) - tanh(y)

    equations = [th.load_config("vdp12", {"ring.model": model}).ring.equations for model in (Base, Node)]
    assert equations[1].variables == equations[0].variables == ("x", "y")
    assert equations[1].node({}).motion(0.3, 0.7) == pytest.approx(Base().motion(0.3, 0.7), abs=1e-15)

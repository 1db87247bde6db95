"""The controller's settings and memory. They are one flat array, because every argument of a compiled call costs time.

It holds `Registers`, then a `Channel` for each output, then the law's changeable settings, and then what the
coupling records: of itself, and of each node.
"""

from enum import IntEnum

from .._support.records import field_names

MOST_CHANGEABLE = 32


class Mode(IntEnum):
    FOLLOWING_LAW = 0
    RESCUING = 1
    UNWRITTEN = 2


class BuiltIn(IntEnum):
    """Places in a run's table of laws. A user's laws follow."""

    TWEEZER = 0
    CONSTANT = 1


class Status:
    """What every row records of the controller."""

    order: float
    order_1: float
    order_2: float
    mode: float
    ks: float
    ka: float
    target: float
    law: float
    rescue: float


class Registers(Status):
    outputs: float  # how many
    changes: float  # of any setting, so far
    z1_re: float
    z1_im: float
    z2_re: float
    z2_im: float
    neutral: float
    sign: float
    constant_minus: float
    constant_plus: float
    last_time_s: float
    rescue_order: float
    rescue_after_s: float
    rescue_gain: float
    synchrony_s: float
    release_order: float  # the |Z| below which this rescue ends
    next_look_s: float  # at where the chimera is
    place_re: float  # that place, smoothed, as a direction on the ring
    place_im: float
    circled: float  # radians, lately


class CouplingStatus:
    """What every row records of a coupling that can be steered. At most one kick begins in a tick."""

    strength: float
    kicks: float  # so far
    kick_node: float  # of the latest
    kick_turns: float


class Channel:
    value: float  # as last written
    wanted: float  # by the law
    low: float
    high: float
    slew_per_s: float
    park: float


STATUS, REGISTERS, CHANNEL = (len(field_names(fields)) for fields in (Status, Registers, Channel))

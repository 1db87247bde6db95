"""What lies between a simulated ring and the loop: drift, a scanning ADC with its errors, the DAC and the delay.

The plant calls these kernels once a tick for its one ring. A sweep calls the same ones for each of many.
"""

import math

import numpy as np

from tweezer_hil._support.arrays import Floats
from tweezer_hil._support.records import field_names
from tweezer_hil.compiler.kernels import kernel
from tweezer_hil.compiler.layouts import Bundle, unpacker, viewer
from tweezer_hil.config import Config
from tweezer_hil.config.outputs import GAINS
from tweezer_hil.control.phases import cubic_weights

from .integrator import Integrator, clock_in, rings_in, try_step
from .ring_motion import DRIVE, SPEED, RingMotion
from .settings import SimSettings

_SLOWEST = 0.05  # Drift never stops a node, or runs it backwards.
_ROUNDING = 1e-15  # by which a delay of whole ticks misses a tick. It is not worth a step.
_GAIN, _OFFSET, _SKEW = range(3)  # of each channel; the skew counts steps of the scan's grid
_SPEED, _DRIFT = range(2)  # of each node
_ROW, _FIRST_NODE, _NODES, _SCALE = range(4)  # where among the ring's constants an output goes, and how strongly


class _Memory:
    noise: float
    miscalibrated: float
    drifting: float
    speed_row: float
    gains: float  # how many of the outputs are the gains
    converted: float  # how many go through the DAC
    delay_s: float
    tick_s: float
    late_share: float
    lost_share: float
    sample_time_s: float
    sent: float  # so far, into the queue
    arrived: float
    grid_s: float  # A scan looks back on the ring's past, which is kept on an even grid.
    newest: float  # point of that grid


class _Converter:
    low: float
    high: float
    step: float


_memory, _converter, _arrays = viewer(_Memory), viewer(_Converter), unpacker(1, 2, 3, 2, 2, 2, 3)


@kernel()
def _converted(value: float, converter: _Converter) -> float:
    if converter.step:
        value = converter.low + converter.step * np.rint((value - converter.low) / converter.step)
    return min(max(value, converter.low), converter.high)


@kernel()
def _copy_measured(state: Floats, ring: int, rings: int, out: Floats) -> None:
    for axis in range(2):
        for k in range(out.shape[1]):
            out[axis, k] = state[axis, k * rings + ring]


@kernel("b1(i8, i8, i8, f8)")
def head_for(integrator: int, ring: int, instruments: int, due_s: float) -> bool:
    """Give a ring the span to its next stop on the way to `due_s`, after what is due now. False once it is there."""
    clocks, state, constants, gains = rings_in(integrator)
    own, _, _, nodes, routes, queue, history = _arrays(instruments)
    memory, clock, rings = _memory(own), clock_in(clocks[ring]), len(clocks)
    if memory.drifting:
        speeds = constants[int(memory.speed_row)]
        for k in range(nodes.shape[1]):
            speeds[k * rings + ring] = max(nodes[_SPEED, k] + nodes[_DRIFT, k] * due_s, _SLOWEST)
    while True:
        oldest = queue[int(memory.arrived) & (len(queue) - 1)]
        arriving = memory.arrived < memory.sent and oldest[0] <= due_s
        stop_s, point, on_grid = oldest[0] if arriving else due_s, 0.0, False
        if memory.grid_s:  # Grid points that no scan can reach any more need no stop.
            last = np.floor(stop_s / memory.grid_s)
            point = max(memory.newest, last - len(history)) + 1
            if point <= last:
                stop_s, on_grid = point * memory.grid_s, True
        ahead_s, clock.time_s = stop_s - clock.time_s, max(stop_s, clock.time_s)
        if ahead_s > _ROUNDING * abs(stop_s):
            clock.span = ahead_s * clock.units_per_s
            return True
        if on_grid:
            memory.newest = point
            _copy_measured(state, ring, rings, history[int(point) % len(history)])
        elif arriving:
            memory.arrived += 1
            for output in range(len(routes)):
                route, value = routes[output], oldest[1 + output]
                if output < memory.gains:
                    gains[output, ring] = value
                for k in range(int(route[_FIRST_NODE]), int(route[_FIRST_NODE] + route[_NODES])):
                    constants[int(route[_ROW]), k * rings + ring] = value
        else:
            return False


@kernel()
def _look_back(history: Floats, newest: int, now: float, skew: Floats, out: Floats) -> None:
    """Each channel at its own moment, by the cubic through four stored states. Times count grid steps."""
    for axis in range(2):
        for k in range(out.shape[1]):
            moment = now + skew[axis, k]
            first = min(math.floor(moment) - 1, newest - 3)
            weights, place, value = cubic_weights(moment - first), first % len(history), 0.0
            for point in range(4):
                value += weights[point] * history[place + point - len(history), axis, k]
            out[axis, k] = value


@kernel("f8(i8, i8, i8, f8[:, ::1], f8[:, ::1])")
def measure(integrator: int, ring: int, instruments: int, draws: Floats, out: Floats) -> float:
    """The sample, with noise from standard normal `draws`. Returns its time."""
    clocks, state, _, _ = rings_in(integrator)
    own, converters, channels, _, _, _, history = _arrays(instruments)
    memory, adc, noise = _memory(own), _converter(converters[0]), _memory(own).noise
    memory.sample_time_s = time_s = clock_in(clocks[ring]).time_s
    if memory.grid_s:
        _look_back(history, int(memory.newest), time_s / memory.grid_s, channels[_SKEW], out)
    else:
        _copy_measured(state, ring, len(clocks), out)
    for axis in range(2):
        values = out[axis]
        for k in range(len(values) if memory.miscalibrated else 0):
            values[k] = values[k] * channels[_GAIN, axis, k] + channels[_OFFSET, axis, k]
        for k in range(len(values) if noise else 0):
            values[k] += noise * draws[axis, k]
        for k in range(len(values) if adc.high < math.inf else 0):
            values[k] = _converted(values[k], adc)
    return time_s


@kernel("b1(i8, f8[:], f8, f8)")
def send(instruments: int, values: Floats, luck_of_loss: float, luck_of_delay: float) -> bool:
    """Put outputs on their way. A luck lies between 0 and 1, and 1 is the best. False if the queue is full."""
    own, converters, _, _, routes, queue, _ = _arrays(instruments)
    memory = _memory(own)
    if memory.sent - memory.arrived == len(queue):
        return False
    if luck_of_loss >= memory.lost_share:
        entry = queue[int(memory.sent) & (len(queue) - 1)]
        entry[0] = memory.sample_time_s + (memory.delay_s + memory.tick_s * (luck_of_delay < memory.late_share))
        for output in range(len(routes)):
            value = values[output]
            value = _converted(value, _converter(converters[1])) if output < memory.converted else value
            entry[1 + output] = value * routes[output, _SCALE]
        memory.sent += 1
    return True


@kernel("f8(i8, i8, f8, f8[:, ::1], f8[:, ::1])")
def _read(integrator: int, instruments: int, due_s: float, draws: Floats, out: Floats) -> float:
    clock = clock_in(rings_in(integrator)[0][0])
    while clock.step and head_for(integrator, 0, instruments, due_s):
        while clock.span:
            try_step(integrator)
    return measure(integrator, 0, instruments, draws, out) if clock.step else math.nan


class Instruments:
    """`channels` holds each one's gain and offset, and `nodes` each one's speed and its drift a second."""

    def __init__(self, config: Config, motion: RingMotion, channels: Floats, nodes: Floats) -> None:
        settings: SimSettings = config.plant.settings
        ring, self._own, self.nodes = config.ring, np.zeros(len(field_names(_Memory))), nodes
        self._memory = memory = _memory(self._own)
        memory.noise, memory.miscalibrated = (
            settings.noise,
            bool((channels[_GAIN] != 1).any() or channels[_OFFSET].any()),
        )
        memory.drifting, memory.speed_row = bool(settings.drift_per_s), motion.rows.get(SPEED, 0)
        memory.delay_s, memory.tick_s = settings.delay_s, 1 / config.loop.rate_hz
        memory.late_share, memory.lost_share = settings.late_drives or 0, settings.lost_drives or 0
        self._converters = np.array(
            [_steps(settings.adc_range, settings.adc_bits), _steps(settings.dac_range, settings.dac_bits)]
        )

        # x1, y1, x2, y2... are measured one after another, the last at the sample's time.
        self.skew_s = np.ascontiguousarray(np.linspace(-settings.scan_time_s, 0, 2 * ring.n).reshape(ring.n, 2).T)
        grid_s = 0.1 / (ring.cycle.quickness * ring.units_per_s)
        self._history = np.zeros((math.ceil(settings.scan_time_s / grid_s) + 5, 2, ring.n))
        memory.grid_s, memory.newest = grid_s if settings.scan_time_s else 0, -len(self._history)
        self.start_s = memory.newest * memory.grid_s  # The ring must start this early for the first scan to be whole.
        self._channels = np.array([*np.broadcast_to(channels, (2, 2, ring.n)), self.skew_s / grid_s])

        if config.host_coupled:
            scales = np.broadcast_to(1.0 if settings.drive_gain is None else settings.drive_gain, ring.n)
            routes, memory.converted = [(motion.rows[DRIVE], k, 1, scales[k]) for k in range(ring.n)], ring.n
        else:  # An output that is named like one of the model's parameters sets that, in every node.
            driven = [name in ring.parameters and name not in GAINS for name in config.output_names]
            rows = [motion.rows.get(name, 0) for name in config.output_names]
            routes = [(row, 0, ring.n * is_driven, 1.0) for row, is_driven in zip(rows, driven, strict=True)]
            memory.gains = memory.converted = len(GAINS) * config.has_gains
        self._routes = np.array(routes, dtype=float)
        on_the_way = math.ceil(settings.delay_s * config.loop.rate_hz) + 4
        self._use_queue(np.zeros((1 << on_the_way.bit_length(), 1 + len(routes))))

    def read(self, ring: Integrator, due_s: float, draws: Floats, out: Floats) -> float:
        time_s = _read(ring.context.address, self.context.address, due_s, draws, out)
        if math.isnan(time_s):
            raise ring.divergence(0)
        return time_s

    def send(self, values: Floats, luck_of_loss: float = 1.0, luck_of_delay: float = 1.0) -> None:
        while not send(self.context.address, values, luck_of_loss, luck_of_delay):
            self._use_queue(np.vstack([self._queue, self._queue]))  # Each entry is then still in its place.

    def _use_queue(self, queue: Floats) -> None:
        """Its length is a power of 2. A row is a time of arrival, and the outputs."""
        self._queue = queue
        self.context = Bundle(
            self._own, self._converters, self._channels, self.nodes, self._routes, queue, self._history
        )


def _steps(span: tuple[float, float] | None, bits: int | None) -> tuple[float, float, float]:
    low, high = span or (-math.inf, math.inf)
    return low, high, (high - low) / (2**bits - 1) if bits else 0.0

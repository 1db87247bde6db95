"""The real loop and recorder around a plant that costs next to nothing."""

import itertools
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import psutil
from numpy_law import moving_states

from tweezer_hil import OscillatorPlant, PlantInfo, Sample
from tweezer_hil.coupling import coupling_of
from tweezer_hil.loop.pacing import favoured
from tweezer_hil.loop.ticker import Inbox, Orders, Ticker
from tweezer_hil.recording import folder as run_folder
from tweezer_hil.recording.meta import describe
from tweezer_hil.recording.recorder import Recorder
from tweezer_hil.recording.run import Run


class NullPlant(OscillatorPlant):
    pacings = ("simulated", "realtime")

    def _open(self):
        self._states = itertools.cycle(moving_states(self.config.ring.n))
        self._sample = Sample(0.0, next(self._states))
        return PlantInfo(rate_hz=self.config.loop.rate_hz)

    def _read(self, due_s):
        self._sample.time_s, self._sample.state = due_s, next(self._states)
        return self._sample

    def _write(self, minus, plus):
        pass

    def _close(self):
        pass


@contextmanager
def timed_loop(config, plant_class=NullPlant, *, watch=False, beside=None):
    """Runs the ticks. Gives the `run`, their `wall_s`, and the `cpu_s` of loop and writer process; then ends the run.

    `beside` is called with the writer process before the first tick.
    """
    jobs = (
        {"telemetry": {"watch": watch, "own_broker": True}, "linger_s": 5 + config.mqtt.linger_s} if config.mqtt else {}
    )
    with tempfile.TemporaryDirectory() as name, plant_class(config) as plant:
        folder, meta = Path(name), describe(config, plant.info, [{"name": "tweezer"}])
        run_folder.create(folder, meta)
        controller, inbox = coupling_of(config).as_configured().controller(plant.info), Inbox()
        ticker = Ticker(
            plant, controller, inbox, Orders(controller, inbox, [], plant.info.rate_hz), laws=controller.laws
        )
        recorder = Recorder(folder, len(meta["columns"]), plant.info.rate_hz, jobs)
        side = psutil.Process(recorder.pid)
        if beside:
            beside(side)
        plant.arm()
        with favoured(config.loop, recorder.pid, print):
            wall, cpu = time.perf_counter(), time.process_time() + sum(side.cpu_times()[:2])
            ticker.run(recorder)
            wall, cpu = time.perf_counter() - wall, time.process_time() + sum(side.cpu_times()[:2]) - cpu
        recorder.finish()
        run_folder.write_ending(folder, run_folder.Ending("completed", "", ticker.ticks, ticker.slots.missed, True))
        run = Run(folder)
        assert run.ticks + run.missed == ticker.slots.count, "ticks and missed slots must fill the grid exactly"
        yield SimpleNamespace(run=run, wall_s=wall, cpu_s=cpu)
        recorder.dismiss()


def wall_s(config, plant_class=NullPlant):
    with timed_loop(config, plant_class) as timed:
        return timed.wall_s

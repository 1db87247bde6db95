"""Puts one bug at a time into a copy of the package, and tells whether the fast tests catch it.

Arguments such as `readers` choose the files by the start of their names.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# By file: what stands there, and what takes its place.
BUGS = {
    "control/laws.py": [
        ("sign * (symmetric - asymmetric)", "sign * (symmetric + asymmetric)"),
        ("return min(max(wanted, output.low), output.high)", "return min(wanted, output.high)"),
        ("reach = output.slew_per_s * elapsed_s", "reach = 2 * output.slew_per_s * elapsed_s"),
        ("RELEASE_ORDER = 0.7", "RELEASE_ORDER = 0.95"),
    ],
    "control/phases.py": [("cycle.at(phase_of_x - lead", "cycle.at(phase_of_x + lead")],
    "control/controller.py": [("answer.get(output.name, output.park)", "answer.get(output.name, 0)")],
    "control/law_settings.py": [("        self._instances[place].settings = settings\n", "")],
    "plant.py": [("self._write(*parked)", "self._write(*[0.0] * len(parked))")],
    "control/interlocks.py": [
        ("(value <= channels.low_rail[axis, k]) | ", ""),
        ("safety.dead_fraction * usual_swing", "safety.dead_fraction * usual_swing / 2"),
        ("math.inf, -math.inf, 0.0, 0.0", "math.inf, -math.inf, 5.0, 0.0"),
    ],
    "loop/pacing.py": [("self._in_a_row > self._max_missed", "self._in_a_row > self._max_missed + 1")],
    "recording/push.py": [("channel(controller, output).value", "channel(controller, output).wanted")],
    "recording/totals.py": [
        ("of_outputs[output] += outputs[output]", "of_outputs[output] += outputs[0]"),
        ("named < 0 < mirrored or looks_faster", "named < 0 < mirrored"),
    ],
    "recording/demodulation.py": [
        ("+ inputs.tick_s / 2", "- inputs.tick_s / 2"),
        ("_TUNING_GAIN * ahead", "0 * ahead"),
    ],
    "recording/row.py": [
        ("            self._held[key] = rows[key][-1]\n", ""),
        ("prepend=before", "prepend=rows[key][0]"),
    ],
    "coupling/host/learning.py": [("node.trim - excess", "node.trim + excess")],
    "coupling/host/curve.py": [
        ("rows.time - rows.time[-1],", "rows.time,"),
    ],
    "coupling/host/response.py": [("np.abs(rows.swell - usual_swell) >", "rows.swell - usual_swell >")],
    "coupling/host/tracking.py": [
        ("if clock.step > math.tau:", "if clock.step > 10 * math.tau:"),
        ("state[0, k] - node.feedthrough * in_force[k]", "state[0, k] + node.feedthrough * in_force[k]"),
    ],
    "coupling/host/input_watch.py": [("for j in ((k + 1) % n, (k - 1) % n):", "for j in ((k + 1) % n, (k + 2) % n):")],
    "coupling/host/drives.py": [
        ("settings.ageing = learnt.knows_habits", "settings.ageing = False"),
        (" and registers_in(memory).mode != Mode.RESCUING.value", ""),
    ],
    "coupling/host/network.py": [("(1 - share) * minus + share * plus", "(1 - share) * plus + share * minus")],
    "coupling/host/drive_watch.py": [(" < _DEAF and not drive.deaf:", " < _DEAF:")],
    "coupling/host/reach.py": [("reach + needs * [[1], [-1]]", "reach + needs[::-1] * [[1], [-1]]")],
    "analysis/digest.py": [
        ("return max(1.0, n / 24)", "return 3 * max(1.0, n / 24)"),
        ("np.arange(1, n + 1) / n", "np.arange(n) / n"),
    ],
    "analysis/verdict.py": [
        ("_FEW_SLIPS = 4,", "_FEW_SLIPS = 2,"),
    ],
    "analysis/facts.py": [
        ("NEAR_SYNCHRONY = 0.4,", "NEAR_SYNCHRONY = 0.2,"),
        ("(np.abs(self.gained) > LEAST_SLIPS)", "(self.gained > LEAST_SLIPS)"),
    ],
    "analysis/phase_model.py": [("= both.imag, both.real", "= both.imag, -both.real")],
    "analysis/interaction.py": [("now_s - delays_s, time_s", "now_s + delays_s, time_s")],
    "analysis/network.py": [("angle[:, group[:1]] - angle[:, group]", "angle[:, group] - angle[:, group[:1]]")],
    "analysis/pattern.py": [("model.unequal > UNLIKE", "model.unequal > 3 * UNLIKE")],
    "analysis/measures.py": [
        ("float(omega.std())", "float(omega.var())"),
        ("after = slice(digest.first_settled, None)", "after = slice(None)"),
    ],
    "analysis/spectrum.py": [("peak + (before - after)", "peak + (after - before)")],
    "readers/binary.py": [("channels / full_scale - silence", "channels / full_scale")],
    "readers/arrays.py": [("1 / (value * _HERTZ[unit.lower()])", "value")],
    "readers/delimited.py": [("clock.values + _DAY_S * midnights", "clock.values")],
    "readers/table.py": [("range(first, last + 1)", "range(first, last)")],
    "readers/timebase.py": [("table.start_s + step * (", "step * (")],
}
# Where a bug is most likely to show. Only if it does not is the whole tier run.
FIRST_TESTS = {"coupling": "host", "plant.py": "test_plant.py", "control/interlocks.py": "loop"}


def passes(folder, area=""):
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-x",
        "-q",
        "-m",
        "fast",
        "-p",
        "no:cacheprovider",
        ROOT / "tests" / area,
    ]
    done = subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": folder}, capture_output=True)
    assert done.returncode in (0, 1), done.stdout  # Anything else is no failed test, but a broken run.
    return done.returncode == 0


def is_caught(name, right, wrong):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(shutil.copytree(ROOT / "tweezer_hil", Path(folder, "tweezer_hil")), name)
        file.write_text(file.read_text(encoding="utf-8").replace(right, wrong), encoding="utf-8")
        area = name.partition("/")[0]
        caught = not (passes(folder, FIRST_TESTS.get(name, FIRST_TESTS.get(area, area))) and passes(folder))
    print("caught" if caught else "MISSED", name, right.strip(), flush=True)
    return caught


if __name__ == "__main__":
    bugs = [(name, *bug) for name, each in BUGS.items() for bug in each if name.startswith(tuple(sys.argv[1:]) or "")]
    for name, right, _ in bugs:
        assert (ROOT / "tweezer_hil" / name).read_text(encoding="utf-8").count(right) == 1, right
    with tempfile.TemporaryDirectory() as sound:
        shutil.copytree(ROOT / "tweezer_hil", Path(sound, "tweezer_hil"))
        assert passes(sound), "the tests fail on a copy with no bug in it"
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        print(f"{sum(threads.map(lambda bug: is_caught(*bug), bugs))} of {len(bugs)} were caught")

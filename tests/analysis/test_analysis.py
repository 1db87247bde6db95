import json
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from helpers import analysis_of
from tweezer_hil.sim_backends.plant import SimulatedPlant

import tweezer_hil as th

ARC = np.concatenate([np.zeros(4), np.sin(np.linspace(0.2, 2.94, 16)), np.zeros(4)])


@pytest.mark.parametrize(
    "overrides",
    [
        *({"plant.sim.detuning": spread, "plant.sim.seed": seed} for spread in (0.003, 0.01) for seed in (0, 1)),
        # Detuning shaped like a chimera, right at the target.
        {"plant.sim.detuning": 0.02 * (ARC > 0.7)},
        {"plant.sim.detuning": 0.05 * ARC, "control.law": "constant", "control.gains": 1},
        {"control.ks": 0.1},
    ],
)
def test_a_detuned_or_disordered_ring_is_incoherent(overrides):
    assert analysis_of("vdp24", overrides).verdict == "incoherent"


@pytest.mark.parametrize("noise", [0.18, 0.3])
def test_noisy_synchrony_is_no_chimera(noise):
    noisy = {"plant.sim.start": "synchronized", "plant.sim.noise": noise, "loop.duration_s": 20}
    assert analysis_of("vdp24", noisy).verdict == "synchronized"


@pytest.mark.parametrize("duration_s", [0.001, 0.002, 1, 8, 8.001, 12])
def test_a_short_run_is_undecided_but_has_its_report(duration_s):
    result = th.analyze(th.run("vdp24", overrides={"loop.duration_s": duration_s}))
    assert result.verdict == "undecided"
    assert "too short" in result.reason
    json.dumps(result.summary(), allow_nan=False)
    if duration_s < 2:
        assert "undecided" in result.save_report().read_text(encoding="utf-8")


def test_a_chimera_that_is_let_go_is_not_pinned():
    assert analysis_of("vdp24", {"schedule": [{"at_s": 60, "ka": 0}]}).verdict != "pinned"


def test_a_chimera_that_ends_in_disorder_is_not_pinned():
    result = analysis_of("vdp24", {"schedule": [{"at_s": 78, "law": "constant"}], "control.gains": -0.5})
    assert (result.verdict, result.position) == ("incoherent", None)
    assert result.lifetime_s == pytest.approx(0, abs=1.5)


@pytest.mark.parametrize(("duration_s", "verdict"), [(30.3, "undecided"), (42, "pinned")])
def test_a_late_move_of_the_target_is_not_left_out(duration_s, verdict):
    result = analysis_of("vdp24", {"schedule": [{"at_s": 30, "target": 3}], "loop.duration_s": duration_s})
    assert result.verdict == verdict
    assert verdict != "pinned" or result.position == pytest.approx(3, abs=1)


def test_swapped_outputs_are_named():
    assert "swapped" in analysis_of("vdp24", {"control.ka": -2, "loop.duration_s": 40}).reason


def test_the_presets_comment_drags_the_chimera_round_the_ring():
    path = th.init("vdp24", "drag.toml")
    head, marker, tail = path.read_text().partition("# [[schedule]]")
    path.write_text(head + re.sub(r"(?m)^# ", "", marker + tail))
    result = analysis_of(path)
    assert result.verdict == "pinned"
    assert "moving target" in result.reason
    for time_s, node in [(34, 18.5), (66, 6.5), (82, 12.5)]:
        assert np.median(result.history.position[abs(result.history.time_s - time_s) < 5]) == pytest.approx(node, abs=1)


def test_a_target_that_the_chimera_does_not_follow_is_not_pinned():
    assert analysis_of("vdp48", {"schedule": [{"at_s": 20, "target": 1, "ka": 0.001}]}).verdict == "drifting"


def thinned(run, keep):
    rows = np.fromfile(run.folder / "rows.bin").reshape(-1, len(run.units))
    rows[keep(np.arange(len(rows)))].tofile(run.folder / "rows.bin")
    return th.analyze(run.folder)


@pytest.mark.parametrize(("preset", "every"), [("vdp24", 103), ("relaxation12", 107), ("fhn12", 59)])
def test_phase_velocities_survive_several_turns_between_ticks(preset, every):
    run = th.run(preset, overrides={"loop.duration_s": 20})
    dense = th.analyze(run)
    run.meta["plant"]["rate_hz"] /= every
    (run.folder / "run.json").write_text(json.dumps(run.meta))
    assert thinned(run, lambda tick: tick % every == 0).omega == pytest.approx(
        dense.omega, abs=0.06 * np.ptp(dense.omega)
    )


def test_phase_velocities_survive_gaps():
    run = th.run("vdp24")
    whole = th.analyze(run)
    gappy = thinned(run, lambda tick: (tick % 9000 > 700) & (np.random.default_rng(0).random(len(tick)) > 0.3))
    assert gappy.verdict == "pinned"
    assert gappy.omega == pytest.approx(whole.omega, abs=5e-4)
    assert np.isnan(gappy.history.order).any()


def test_windowed_velocities_are_the_papers():
    run = th.run("vdp24", overrides={"loop.duration_s": 12})
    history = th.analyze(run).history
    phases = -np.unwrap(np.arctan2(run.y, run.x), axis=0)
    ends = np.round(history.time_s[20:-2] * 1000 + 39).astype(int)
    plain = (phases[ends] - phases[ends - 80]) / (0.08 * 200 * np.pi)
    assert np.sqrt(np.mean((history.omega[20:-2] - plain) ** 2)) < 0.1 * plain.std()


def test_memory_does_not_grow_with_the_run():
    peaks = []
    for duration_s in (330, 1300):
        run = th.run("vdp12", overrides={"ring.n": 4, "ring.r": 1, "loop.duration_s": duration_s, "loop.rate_hz": 370})
        tracemalloc.start()
        th.analyze(run)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_the_report_stands_alone_and_keeps_text_as_text():
    def law(_):
        raise ValueError("<script>alert(1)</script>")

    with pytest.raises(th.RunFault) as fault:
        th.run("vdp12", "a&b", law=law)
    page = th.analyze(fault.value.folder).save_report().read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert "a&amp;b" in page
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}
    assert Path("a&b/report.png").read_bytes().startswith(b"\x89PNG")


class Failing(SimulatedPlant):
    """From 28 s on, x3 reads `reads`."""

    reads = None

    def _read(self, due_s):
        sample = super()._read(due_s)
        if due_s > 28:
            sample.state[0, 2] = self.reads(sample.state[0, 2])
        return sample


@pytest.mark.parametrize(
    ("reads", "finding"), [(lambda x: 0.5, "frozen"), (lambda x: x / 100, "dead"), (lambda x: np.nan, "not a finite")]
)
def test_a_run_that_lost_an_input_is_undecided_however_late(reads, finding, monkeypatch):
    monkeypatch.setattr(Failing, "reads", staticmethod(reads))
    with pytest.raises(th.RunFault):
        th.run("vdp12", "run", plant=Failing, overrides={"loop.rate_hz": 470})
    summary = th.analyze("run").summary()
    assert summary["verdict"] == "undecided"
    assert re.search(
        rf"node 3\) is {finding}.* Until 27\.\d s, the chimera had been pinned at node 6", summary["reason"]
    )


def test_a_fault_that_blames_no_input_leaves_the_verdict():
    def law(view):
        if view.time_s > 28:
            raise ValueError("node 3 surprised me")
        ks, ka = view.ks * (1 - abs(view.z1 + view.z2) / 2), view.ka * (abs(view.z1) - abs(view.z2))
        return ks - ka, ks + ka

    with pytest.raises(th.RunFault):
        th.run("vdp12", "run", law=law, overrides={"loop.rate_hz": 470})
    assert th.analyze("run").verdict == "pinned"

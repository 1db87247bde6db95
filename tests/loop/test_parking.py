import json
import signal
import socket
from pathlib import Path

import console
import numpy as np
import pytest
from console import TERMINATE, WINDOWS, send, status_after, writer_of
from helpers import ENDLESS, LOGGED, PARKED, ROOT, is_gone, outputs, posix_only, sets, tweezer, wait_until

import tweezer_hil as th


def fault_of(fault, overrides=None, **options):
    with pytest.raises(th.RunFault) as caught:
        th.run(
            "vdp12",
            overrides=LOGGED | {"loop.duration_s": 9, "plant.logged.fault": fault} | (overrides or {}),
            **options,
        )
    run = th.Run(caught.value.folder)
    assert (run.ended, run.reason, run.dropped) == ("fault", str(caught.value), 0)
    return run


def test_parked_before_arming_and_after_completing():
    run = th.run("vdp12", overrides=LOGGED | {"loop.duration_s": 0.01})
    assert outputs() == [PARKED[0], *(f"write {minus} {plus}" for minus, plus in run.gains), *PARKED]
    assert (run.ended, run.parked) == ("completed", True)


@pytest.mark.parametrize(("fault", "says"), [("read", "cable came out"), ("write", "ZeroDivisionError")])
def test_a_failing_plant_is_parked_with_its_data_whole(fault, says):
    run = fault_of(fault)
    assert says in run.reason
    assert run.ticks >= 100
    assert outputs()[-2:] == PARKED
    assert th.replay(run).max_gain_difference == 0


@pytest.mark.parametrize(
    ("fault", "says"), [("nan", "not a finite"), ("frozen", "frozen"), ("dead", "dead"), ("clipped", "clipped")]
)
def test_an_interlock_names_the_channel(fault, says):
    run = fault_of(fault)
    assert run.reason.startswith(f"channel y3 (dx/dt of node 3) is {says}")
    assert run.ticks <= 500
    assert run["mode"][-1] == 2
    assert np.isfinite(run.gains).all()
    assert outputs()[-2:] == PARKED
    assert th.analyze(run).summary()["ended"] == "fault"


@pytest.mark.parametrize(
    ("fault", "off"),
    [("frozen", {"safety.frozen": False, "safety.dead_fraction": 0}), ("clipped", {"safety.clipped_fraction": 1})],
)
def test_an_interlock_can_be_switched_off(fault, off):
    assert th.run("vdp12", overrides=LOGGED | off | {"loop.duration_s": 1, "plant.logged.fault": fault}).ticks == 1000


@pytest.mark.parametrize("rate_hz", [10, 50, 100, 200])
def test_ticks_in_step_with_the_ring_trip_nothing(rate_hz):
    assert th.run("vdp12", overrides=LOGGED | {"loop.rate_hz": rate_hz, "loop.duration_s": 20, "plant.logged.fault": "",
        "ring.f0_hz": 100.0001}).ended == "completed"  # fmt: skip


@pytest.mark.parametrize("answer", [(np.nan, 0), (0, np.inf), None, (1, 2, 3), "ab"])
def test_a_law_that_returns_nonsense_writes_nothing(answer):
    assert "two finite numbers" in fault_of("", law=lambda _: answer).reason
    assert outputs() == [PARKED[0], *PARKED]


def test_an_exit_from_inside_a_law_parks():
    def law(_):
        raise SystemExit(7)

    assert "SystemExit" in fault_of("", law=law).reason
    assert outputs()[-2:] == PARKED


def test_failed_parking_is_loud():
    overrides = LOGGED | {"loop.duration_s": 0.2, "plant.logged.fault": "park"}
    done = tweezer("run", "vdp12", "--json", *sets(overrides), status=3)
    assert "COULD NOT BE PARKED" in done.stderr
    summary = json.loads(done.stdout)
    assert (summary["ended"], summary["parked"], summary["ticks"]) == ("fault", False, 200)
    assert outputs()[-1] == "close"


def running(spawn, overrides=None, program=("-m", "tweezer_hil"), **options):
    words = ["run", "vdp12", "--out", "run", "--json", *sets(LOGGED | ENDLESS | (overrides or {}))]
    process = spawn(*program, *words, start_new_session=True, **options)
    wait_until(lambda: len(outputs()) > 50)
    return process


def assert_stopped_in_order(process, number):
    out, err = process.communicate(timeout=120)
    assert "Traceback" not in err
    assert process.returncode == 128 + number
    assert outputs()[-2:] == PARKED
    summary = json.loads(out)
    assert (summary["ended"], summary["parked"]) == ("stopped", True)
    assert summary["ticks"] == sum(line.startswith("write") for line in outputs())


@pytest.mark.parametrize("name", console.ENDING)
def test_each_signal_parks(spawn, name):
    process, number = running(spawn), getattr(signal, name)
    side = writer_of(process)
    for member in [process] if WINDOWS else [side, process]:  # As a service manager does, and a console by itself.
        send(member, number)
    assert_stopped_in_order(process, number)
    assert is_gone(side)


def test_a_second_ctrl_c_does_not_cut_the_parking_short(spawn):
    process = running(spawn, {"plant.logged.fault": "slow_park", "plant.logged.at_s": 0.01})
    send(process, signal.SIGINT)
    wait_until(lambda: "parking" in outputs())
    send(process, signal.SIGINT)
    assert_stopped_in_order(process, signal.SIGINT)


def stuck(spawn, wait):
    process = running(spawn, {"plant.logged.fault": wait, "plant.logged.at_s": 2})
    wait_until(lambda: "hanging" in outputs())
    return process


@pytest.mark.parametrize("number", [signal.SIGINT, TERMINATE], ids=lambda number: number.name)
def test_a_signal_breaks_a_stuck_read(spawn, number):
    process = stuck(spawn, "hang")
    send(process, number)
    assert_stopped_in_order(process, number)


@pytest.mark.parametrize("wait", ["socket", "queue", "driver"] if WINDOWS else ["driver"])
def test_ctrl_c_parks_under_a_read_that_no_signal_reaches(spawn, wait):
    process = stuck(spawn, wait)
    send(process, signal.SIGINT)
    said = process.communicate(timeout=60)[1]
    assert (process.returncode, outputs()[-2:]) == (130, ["hanging", PARKED[0]])
    assert (th.Run("run").ended, th.Run("run").parked) == ("fault", True)
    assert "The outputs are parked" in said


def test_runs_in_the_background_are_parked_while_the_program_is_deaf(spawn):
    starts = [f"th.Experiment('vdp12', '{name}', overrides={LOGGED | ENDLESS}).start()" for name in ("first", "second")]
    script = ["import logged_plant, tweezer_hil as th", *starts, "print(flush=True)", "logged_plant.in_a_driver()"]
    process = spawn("-c", "\n".join(script))
    process.stdout.readline()
    before = len(outputs())
    wait_until(lambda: len(outputs()) > before + 200)
    send(process, TERMINATE)
    assert process.wait(60) == 128 + TERMINATE
    assert [(run.ended, run.parked) for run in map(th.Run, ("first", "second"))] == [("stopped", True)] * 2


def test_an_event_loop_still_hears_its_signals():
    near, far = socket.socketpair()
    far.setblocking(False)
    near.settimeout(60)
    other = signal.SIGABRT
    handler, before = signal.signal(other, lambda *_: None), signal.set_wakeup_fd(far.fileno())
    try:
        with th.Experiment("vdp12", overrides=ENDLESS) as experiment:
            signal.raise_signal(other)
            assert (near.recv(1), experiment.running) == (bytes([other]), True)
    finally:
        signal.signal(other, handler)
        assert signal.set_wakeup_fd(before) == far.fileno()
        near.close()
        far.close()


@pytest.fixture
def start_py():
    """A copy of start.py that finds this Python as its .venv, and so installs nothing."""
    script = (ROOT / "start.py").read_text(encoding="utf-8")
    assert script.count('        install("")\n') == script.count("\n\ndef install(") == 1
    script = script.replace('        install("")\n', "").replace(
        "\n\ndef install(", "PYTHON = sys.executable\ndef install("
    )
    Path("start.py").write_text(script, encoding="utf-8")
    return ["start.py"]


def test_ctrl_c_parks_through_start_py(spawn, start_py):
    process = running(spawn, program=start_py)
    send(process, signal.SIGINT)
    assert_stopped_in_order(process, signal.SIGINT)


def test_killing_start_py_kills_the_loop_and_its_writer_process_parks(spawn, start_py):
    Path("held.py").write_text("import logged_plant\nclass Held(logged_plant.LoggedPlant): holds_outputs = True")
    held = {"plant.backend": "held.py:Held", "plant.params.log": "outputs.log", "safety.park": LOGGED["safety.park"]}
    process = spawn(*start_py, "run", "vdp12", "--out", "run", *sets(held | ENDLESS))
    wait_until(lambda: len(outputs()) > 50)
    members = console.running(process, "tweezer_hil")
    console.interpreter(process).kill()
    wait_until(lambda: all(map(is_gone, members)), 60)
    assert (outputs()[-2:], th.Run("run").ended, th.Run("run").parked) == (PARKED, "crashed", True)


if WINDOWS:  # Elsewhere these are SIGHUP and SIGTERM.

    @pytest.mark.parametrize("fault", ["", "socket"], ids=["ticking", "stuck"])
    @pytest.mark.parametrize("end", [console.close, console.shut_down])
    def test_a_closing_console_and_a_shutdown_park_through_start_py(spawn, start_py, end, fault):
        process = running(spawn, {"plant.logged.fault": fault, "plant.logged.at_s": 2}, start_py)
        wait_until(lambda: not fault or "hanging" in outputs())
        end(process)
        process.wait(60)
        assert outputs()[-2:] == (["hanging", PARKED[0]] if fault else PARKED)
        assert (th.Run("run").ended, th.Run("run").parked) == ("fault" if fault else "stopped", True), th.Run(
            "run"
        ).reason


@posix_only
def test_under_nohup_a_hang_up_is_ignored(spawn):
    process = running(spawn, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN))
    process.send_signal(signal.SIGHUP)
    before = len(outputs())
    wait_until(lambda: len(outputs()) > before + 100, 20)
    process.terminate()
    assert_stopped_in_order(process, signal.SIGTERM)


@pytest.mark.parametrize(
    ("call", "name", "status"),
    [
        ("run()", TERMINATE.name, status_after(TERMINATE)),
        ("run()", "SIGINT", status_after(signal.SIGINT)),
        # On Windows a sleeping program does not hear Ctrl-Break, and is ended for it.
        ("start(); time.sleep(600)", TERMINATE.name, 128 + TERMINATE if WINDOWS else -TERMINATE),
        ("start(); time.sleep(0.5); 1 / 0", None, 1),
    ],
)
def test_a_script_needs_no_guard_and_ends_as_it_would_have(spawn, call, name, status):
    script = f"import time, tweezer_hil as th\nth.Experiment('vdp12', 'run', overrides={LOGGED | ENDLESS}).{call}"
    Path("script.py").write_text(script)
    process = spawn("script.py")
    if name:
        wait_until(lambda: len(outputs()) > 50)
        send(process, getattr(signal, name))
    process.communicate(timeout=120)
    assert (process.returncode, outputs()[-2:], th.Run("run").ended) == (status, PARKED, "stopped")


DEAF_LAW = """
def law(view):
    while view.time_s > 0.1:
        try:
            open("outputs.log", "a").write("hanging\\n")
            time.sleep(600)
        except BaseException:
            pass
    return 0.3, 0.3
"""


@pytest.mark.parametrize("call", ["run()", "start().wait()"])
def test_a_tick_that_cannot_be_broken_off_is_parked_under(spawn, call):
    experiment = f"th.Experiment('vdp12', 'run', overrides={LOGGED | ENDLESS}, law=law)"
    process = spawn("-c", f"import time, tweezer_hil as th\n{DEAF_LAW}\n{experiment}.{call}")
    wait_until(lambda: "hanging" in outputs())
    send(process, TERMINATE)
    process.communicate(timeout=60)
    asleep = WINDOWS and call == "run()"
    assert (process.returncode, outputs()[-1]) == (128 + TERMINATE if asleep else status_after(TERMINATE), PARKED[0])
    assert (th.Run("run").ended, th.Run("run").parked) == ("fault", True)


def test_a_run_in_a_daemon_thread_is_parked_when_the_program_ends(spawn):
    script = f"""
import threading, time, tweezer_hil as th
experiment = th.Experiment('vdp12', 'run', overrides={LOGGED | ENDLESS})
threading.Thread(target=experiment.run, daemon=True).start()
while not experiment.folder: time.sleep(0.1)
"""
    assert spawn("-c", script).wait(120) == 0
    assert (outputs()[-2:], th.Run("run").ended) == (PARKED, "stopped")


@posix_only
def test_overlapping_runs_and_forked_children_leave_signals_working(spawn):
    script = f"""
import os, signal, time, tweezer_hil as th
first, second = (th.Experiment('vdp12', overrides={ENDLESS}).start() for _ in range(2))
if not (child := os.fork()):
    signal.raise_signal(signal.SIGTERM)
    os._exit(0)
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), first.running, flush=True)
for experiment in (first, second):
    experiment.stop()
    experiment.wait()
signal.raise_signal(signal.SIGTERM)
"""
    process = spawn("-c", script)
    assert (process.communicate(timeout=120)[0], process.returncode) == ("-15 True\n", -15)


def test_a_signal_breaks_a_stuck_connect_and_leaves_no_folder(spawn):
    process = spawn("-m", "tweezer_hil", "run", "vdp12", *sets(LOGGED | {"plant.logged.fault": "slow_open"}))
    wait_until(lambda: "opening" in outputs())
    send(process, TERMINATE)
    assert (process.wait(60), outputs(), Path("runs").exists()) == (128 + TERMINATE, ["opening", "close"], False)

"""The calls that differ between Windows, macOS and Linux.

Windows' libraries all come through `windows_library`, so that the logic can be tested on any system.
"""

import ctypes
import os
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import c_int, c_size_t, c_ssize_t, c_uint, c_void_p, c_wchar_p
from pathlib import Path
from typing import Any, BinaryIO

# Ctrl-Z is among them: a suspended loop would leave its last gains on the circuit.
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP", "SIGBREAK")
ENDING_SIGNALS: tuple[signal.Signals, ...] = tuple(getattr(signal, name) for name in _NAMES if hasattr(signal, name))

WINDOWS, MACOS = sys.platform == "win32", sys.platform == "darwin"
SYSTEMD = Path("/run/systemd/system")  # there if systemd runs
_CONSOLE_EVENTS = {2: "the console was closed", 5: "the user logged off", 6: "Windows shut down"}
_WM_CLOSE, _WM_DESTROY, _WM_ENDSESSION, _ENDSESSION_LOGOFF = 0x10, 0x02, 0x16, 0x80000000
_GWLP_WNDPROC = -4
_ES_CONTINUOUS, _ES_SYSTEM_REQUIRED = 0x80000000, 0x01
_FIRST_TO_BE_TOLD = 0x3FF  # the highest shutdown level that a program may take
_POLL_S = 0.0005
_KEEPERS = {
    "darwin": ["caffeinate", "-i", "-s"],
    "linux": ["systemd-inhibit", "--what=sleep", "--who=tweezer-hil", "--why=A run is driving a circuit"],
}


def signals_to_catch() -> list[signal.Signals]:
    """All the ending signals, but for the hang-up under `nohup`, which asks for the run to go on."""
    return [s for s in ENDING_SIGNALS if s.name != "SIGHUP" or signal.getsignal(s) is not signal.SIG_IGN]


def signal_main_thread(number: int) -> None:
    """From another thread, so that it also breaks a call in which the main one waits."""
    if sys.platform == "win32":
        signal.raise_signal(number)
    else:
        signal.pthread_kill(threading.main_thread().ident or 0, number)


def windows_library(name: str) -> Any:
    """A copy of our own, so that the argument types set on it disturb no other package."""
    return getattr(ctypes, "WinDLL")(name)  # noqa: B009


def _callback(returns: Any, *arguments: Any) -> Any:
    return getattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE)(returns, *arguments)


@contextmanager
def on_windows_ending(clean_up: Callable[[str], object], *, first: bool = False) -> Iterator[None]:
    """Call `clean_up` with the reason when the console closes or the session ends. Other systems send signals.

    Windows ends the process when it returns, or after about 5 s. `first` has this process told before the others.
    """
    if not WINDOWS:
        yield
        return

    def handle(event: int) -> bool:
        if event in _CONSOLE_EVENTS:  # Ctrl-C and Ctrl-Break are left to Python, which turns them into signals.
            clean_up(_CONSOLE_EVENTS[event])
        return event in _CONSOLE_EVENTS

    kernel32, routine = windows_library("kernel32"), _callback(c_int, c_uint)(handle)
    kernel32.SetConsoleCtrlHandler(routine, True)
    if first:
        kernel32.SetProcessShutdownParameters(_FIRST_TO_BE_TOLD, 0)
    window = _HiddenWindow(windows_library("user32"), clean_up)
    try:
        yield
    finally:
        window.close()
        kernel32.SetConsoleCtrlHandler(routine, False)


class _HiddenWindow:
    """A process that has loaded user32.dll hears of a log-off or a shutdown only through a top-level window."""

    def __init__(self, user32: Any, clean_up: Callable[[str], object]) -> None:
        message = (c_void_p, c_uint, c_size_t, c_ssize_t)
        user32.CreateWindowExW.argtypes = (c_uint, c_wchar_p, c_wchar_p, c_uint, *[c_int] * 4, *[c_void_p] * 4)
        user32.CreateWindowExW.restype = c_void_p
        user32.DefWindowProcW.argtypes = user32.PostMessageW.argtypes = message
        user32.DefWindowProcW.restype = c_ssize_t
        self._user32, self._clean_up, self._procedure = user32, clean_up, _callback(c_ssize_t, *message)(self._hear)
        self._handle: int | None = None
        self._made = threading.Event()
        threading.Thread(target=self._pump, name="tweezer window", daemon=True).start()
        self._made.wait()

    def _pump(self) -> None:
        user32, message = self._user32, (ctypes.c_uint64 * 8)()  # room for a MSG
        try:
            self._handle = user32.CreateWindowExW(0, "STATIC", "tweezer-hil", 0, 0, 0, 0, 0, None, None, None, None)
            subclass = user32.SetWindowLongPtrW if sys.maxsize > 2**32 else user32.SetWindowLongW
            subclass(c_void_p(self._handle), _GWLP_WNDPROC, self._procedure)
        finally:
            self._made.set()
        while self._handle and user32.GetMessageW(message, None, 0, 0) > 0:
            user32.DispatchMessageW(message)

    def _hear(self, window: int, message: int, wparam: int, lparam: int) -> int:
        if message == _WM_ENDSESSION and wparam:  # It is 0 if another program has called the shutdown off.
            self._clean_up("the user logged off" if lparam & _ENDSESSION_LOGOFF else "Windows shut down")
        elif message == _WM_DESTROY:
            self._user32.PostQuitMessage(0)
        return int(self._user32.DefWindowProcW(window, message, wparam, lparam))

    def close(self) -> None:
        if self._handle:
            self._user32.PostMessageW(self._handle, _WM_CLOSE, 0, 0)


@contextmanager
def kept_awake(warn: Callable[[str], None]) -> Iterator[None]:
    """Keep the computer from going to sleep by itself. A busy processor or disk does not."""
    refused = "the computer could not be kept awake ({}). Switch its automatic sleep off for this run."
    if WINDOWS:
        set_state = windows_library("kernel32").SetThreadExecutionState
        if not set_state(c_uint(_ES_CONTINUOUS | _ES_SYSTEM_REQUIRED)):
            warn(refused.format("Windows refused"))
        try:
            yield
        finally:
            set_state(c_uint(_ES_CONTINUOUS))
    else:
        # The keeper holds on for as long as `cat` reads from this process, so a killed run lets the computer sleep.
        keeper, held = _KEEPERS["darwin" if MACOS else "linux"], None
        try:
            held = subprocess.Popen(
                [*keeper, "sh", "-c", "echo; exec cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT, text=True, errors="replace", start_new_session=True,
            )  # fmt: skip
            assert held.stdout
            refusal = (held.stdout.readline() or "it ended at once").strip()
        except OSError as error:
            refusal = str(error.strerror)
        if refusal and (MACOS or SYSTEMD.is_dir()):  # Without systemd, as in a container, there is nothing to ask.
            warn(refused.format(f"{keeper[0]}: {refusal}"))
        try:
            yield
        finally:
            if held:
                held.communicate()


def readable(source: Any, patience_s: float) -> bool:
    """Wait for a socket, or on POSIX any descriptor. Windows' `select` wakes on a 15.6 ms grid; its `sleep` is fine."""
    if not WINDOWS:
        return bool(select.select([source], [], [], patience_s)[0])
    deadline = time.perf_counter() + patience_s
    while not select.select([source], [], [], 0)[0]:
        if (left_s := deadline - time.perf_counter()) <= 0:
            return False
        time.sleep(min(left_s, _POLL_S))
    return True


def private_stdin() -> BinaryIO:
    """Move standard input to a descriptor of its own, and leave nothing in its place.

    On Windows a DLL's start-up asks about standard input, and waits behind any thread that is reading it. Importing
    NumPy or SciPy then hangs (numpy/numpy 24290, python/cpython 78961).
    """
    moved = os.fdopen(os.dup(0), "rb")
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return moved

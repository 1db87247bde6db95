"""Ending a process as a user or the system does: by signals, or on Windows by its console's events."""

import ctypes
import signal
import subprocess
import sys
from contextlib import suppress
from ctypes import c_size_t, c_uint, c_void_p

import psutil

WINDOWS = sys.platform == "win32"
WINE = WINDOWS and hasattr(ctypes.WinDLL("ntdll"), "wine_get_version")
TERMINATE = signal.SIGBREAK if WINDOWS else signal.SIGTERM
ENDING = ["SIGINT", "SIGBREAK"] if WINDOWS else ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP"]
OWN_CONSOLE = {"creationflags": subprocess.CREATE_NO_WINDOW} if WINDOWS else {}

# In a process of its own, since it has to leave its console for the other's.
PRESS_CTRL_C = """
import ctypes, sys
kernel32 = ctypes.WinDLL("kernel32")
kernel32.FreeConsole()
assert kernel32.AttachConsole(int(sys.argv[1])), ctypes.WinError()
kernel32.SetConsoleCtrlHandler(None, True)
assert kernel32.GenerateConsoleCtrlEvent(0, 0), ctypes.WinError()
"""
CTRL_BREAK, CTRL_CLOSE = 1, 2
WM_QUERYENDSESSION, WM_ENDSESSION = 0x11, 0x16
PROCESS_ALL_ACCESS, CLOSING_MS = 0x1FFFFF, 5000

if WINDOWS:
    kernel32, user32 = ctypes.WinDLL("kernel32"), ctypes.WinDLL("user32")
    kernel32.OpenProcess.restype = kernel32.CreateRemoteThread.restype = user32.FindWindowExW.restype = c_void_p
    kernel32.CreateRemoteThread.argtypes = (c_void_p, c_void_p, c_size_t, c_void_p, c_size_t, c_uint, c_void_p)
    kernel32.SetConsoleCtrlHandler(
        None, False
    )  # A build server starts its jobs deaf to Ctrl-C, and children inherit that.


def family(process):
    """The process and its descendants, each after its parent. In a Windows venv a launcher starts each Python."""
    with suppress(psutil.NoSuchProcess):
        return [process, *(member for child in process.children() for member in family(child))]
    return []


def running(process, module):
    """Those of the family with this word in their command."""
    found = []
    for member in family(process):
        with suppress(psutil.Error, OSError):  # One that is just starting has no command yet.
            if any(module in word for word in member.cmdline()):
                found.append(member)
    return found


def interpreter(process):
    """The Python that `spawn` started, and not its launcher."""
    if WINDOWS and sys.prefix != sys.base_prefix:
        return running(process, "python")[1]
    return process


def writer_of(process):
    return running(process, "tweezer_hil.cli.writer_process")[-1]


def send(process, number):
    """On Windows that is Ctrl-C or Ctrl-Break, which reaches every process of the console."""
    if not WINDOWS:
        process.send_signal(number)
    elif number == signal.SIGINT:
        presser = [sys.executable, "-I", "-S", "-c", PRESS_CTRL_C, str(process.pid)]
        subprocess.run(presser, check=True, capture_output=True)
    else:
        for member in reversed(running(process, "python")):
            _deliver(member, CTRL_BREAK, 0)


def status_after(number):
    """Of a script that has no handler for this signal."""
    if WINDOWS:
        return 0xC000013A if number == signal.SIGINT else 3  # STATUS_CONTROL_C_EXIT; the C runtime's default action
    return -number


def close(process):
    """As a console does: the newest process first, each told, given 5 s and then killed."""
    for member in reversed(running(process, "python")):
        _deliver(member, CTRL_CLOSE, CLOSING_MS)
        with suppress(psutil.NoSuchProcess):
            member.kill()


def shut_down(process):
    """As Windows does: the loop, which asked to be first, is told through its window; then everything is killed."""
    members, window, owner = running(process, "python"), None, c_uint()
    loop = [member for member in members if member not in running(process, "writer_process")][-1]
    while owner.value != loop.pid:
        window = user32.FindWindowExW(None, c_void_p(window), None, "tweezer-hil")
        assert window, "the loop has no window"
        user32.GetWindowThreadProcessId(c_void_p(window), ctypes.byref(owner))
    assert user32.SendMessageW(c_void_p(window), WM_QUERYENDSESSION, 0, 0)
    user32.SendMessageTimeoutW(c_void_p(window), WM_ENDSESSION, 1, 0, 0, CLOSING_MS, None)
    for member in reversed(members):
        with suppress(psutil.NoSuchProcess):
            member.kill()


def _deliver(process, event, patience_ms):
    """Windows delivers an event by starting CtrlRoutine in the process. Wine's console sends only Ctrl-C that way."""
    if handle := kernel32.OpenProcess(PROCESS_ALL_ACCESS, False, process.pid):
        routine = ctypes.cast(ctypes.WinDLL("kernelbase").CtrlRoutine, c_void_p)
        if thread := kernel32.CreateRemoteThread(handle, None, 0, routine, event, 0, None):
            kernel32.WaitForSingleObject(c_void_p(thread), patience_ms)
            kernel32.CloseHandle(c_void_p(thread))
        kernel32.CloseHandle(c_void_p(handle))

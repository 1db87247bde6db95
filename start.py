"""Set up and run in one command, with nothing but Python installed.

    python start.py run vdp24    any `tweezer` command
    python start.py test         the tests; further words go to pytest

The package is installed into .venv beside this file, and again whenever pyproject.toml has changed.
"""

import ctypes
import hashlib
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
VENV = HERE / ".venv"
PYTHON = str(VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))

# From Windows' winnt.h. The limits are a JOBOBJECT_EXTENDED_LIMIT_INFORMATION, in words of 32 bits on a 64-bit system.
JOB_EXTENDED_LIMITS, JOB_LIMITS_WORDS, JOB_LIMIT_FLAGS_WORD = 9, 36, 4
KILL_ON_JOB_CLOSE, SILENT_BREAKAWAY_OK = 0x2000, 0x1000
ASSIGN_RIGHTS = 0x0100 | 0x0001  # PROCESS_SET_QUOTA and PROCESS_TERMINATE


def install(extras: str) -> None:
    stamp = VENV / "installed"
    wanted = hashlib.sha256((HERE / "pyproject.toml").read_bytes() + os.fsencode(HERE)).hexdigest() + extras
    if stamp.exists() and stamp.read_text().startswith(wanted):
        return
    print(f"Installing into {VENV} (a minute or two)...", file=sys.stderr)
    if not stamp.exists() and subprocess.call([sys.executable, "-m", "venv", str(VENV)], stdout=sys.stderr):
        sys.exit("Could not make a virtual environment. On Debian or Ubuntu: sudo apt install python3-venv")
    if subprocess.call([PYTHON, "-m", "pip", "install", "--quiet", "-e", "." + extras], cwd=HERE, stdout=sys.stderr):
        sys.exit("The install failed, as pip says above. Check the network, then run this again.")
    stamp.write_text(wanted)


def hand_over(command: list[str]) -> None:
    """Become the command. Windows cannot, so there this process waits for it, and takes it along if it is killed."""
    if sys.platform != "win32":
        os.execv(PYTHON, command)
    else:
        kernel32, handle = ctypes.WinDLL("kernel32"), ctypes.c_void_p
        kernel32.CreateJobObjectW.restype = kernel32.OpenProcess.restype = handle
        job, limits = handle(kernel32.CreateJobObjectW(None, None)), (ctypes.c_uint32 * JOB_LIMITS_WORDS)()
        # The command's own children break away, because a run's writer process parks the outputs of a killed loop.
        limits[JOB_LIMIT_FLAGS_WORD] = KILL_ON_JOB_CLOSE | SILENT_BREAKAWAY_OK
        kernel32.SetInformationJobObject(job, JOB_EXTENDED_LIMITS, limits, ctypes.sizeof(limits))
        child = subprocess.Popen(command)

        def outlast_the_command(_event: int) -> bool:
            """Ctrl-C or a closing console reaches both processes. Ending first would kill the other as it parks."""
            child.wait()
            return True

        routine = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(outlast_the_command)
        kernel32.SetConsoleCtrlHandler(routine, True)
        if not kernel32.AssignProcessToJobObject(job, handle(kernel32.OpenProcess(ASSIGN_RIGHTS, False, child.pid))):
            print("WARNING: killing this program would leave the command running. Use Ctrl-C.", file=sys.stderr)
        status = child.wait()
        os._exit(ctypes.c_int(status).value)  # At once, since the routine's thread may still be in Python.


def main(words: list[str]) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("tweezer-hil needs Python 3.11 or later.")
    if words[:1] == ["test"]:
        install("[dev]")
        os.chdir(HERE)
        command = [PYTHON, "-m", "pytest", "-n", "3", "--dist", "worksteal", *words[1:]]  # Many tests wait.
    else:
        install("")
        command = [PYTHON, "-m", "tweezer_hil", *words]
    hand_over(command)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)

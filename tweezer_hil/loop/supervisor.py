"""Sees a session through, in this thread or another, and out on a signal, a closing console or the program's end.

Signals wait until the outputs are parked, and then take their usual course.
"""

import atexit
import logging
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any, ClassVar

from .._support.progress import in_notebook
from .._support.system import WINDOWS, on_windows_ending, signal_main_thread, signals_to_catch
from ..errors import RunFault, TweezerError
from ..recording.run import Run
from .session import Abort, Session

_ANSWER_S = 2.0  # for the main thread to take a signal, once the outputs are parked


class _Listener:
    """Hears each signal in a thread of its own.

    Python runs a handler only when the main thread is back in Python code. That may be never: a driver's call can
    ignore signals, and on Windows so does nearly every wait. But Python writes to the wake-up descriptor at once.
    """

    def __init__(self) -> None:
        self._hearers: list[Callable[[int], None]] = []
        self._previous = -1
        if sys.platform != "win32":  # A forked child would pass its signals off as this process's.
            os.register_at_fork(after_in_child=self._remove_all)

    def add(self, hearer: Callable[[int], None]) -> None:
        if not self._hearers:
            receiver, self._sender = socket.socketpair()
            self._sender.setblocking(False)
            self._previous = signal.set_wakeup_fd(self._sender.fileno())
            threading.Thread(target=self._listen, args=(receiver,), name="tweezer signals", daemon=True).start()
        self._hearers.append(hearer)

    def remove(self, hearer: Callable[[int], None]) -> None:
        if hearer not in self._hearers:
            return
        self._hearers.remove(hearer)
        if not self._hearers:
            if (current := signal.set_wakeup_fd(-1)) == self._sender.fileno():
                current = self._previous
            with suppress(OSError, ValueError):  # Its owner may have closed it since.
                signal.set_wakeup_fd(current)
            self._sender.close()

    def _remove_all(self) -> None:
        for hearer in list(self._hearers):
            self.remove(hearer)

    def _listen(self, receiver: socket.socket) -> None:
        with receiver, suppress(OSError):
            receiver.settimeout(None)
            while numbers := receiver.recv(64):
                self._pass_on(numbers)
                for hearer in list(self._hearers):
                    for number in numbers:
                        hearer(number)

    def _pass_on(self, numbers: bytes) -> None:
        """To an event loop that had the descriptor first. On Windows it is a socket, which `os.write` cannot take."""
        if self._previous == -1:
            return
        with suppress(OSError):
            if WINDOWS:
                with socket.fromfd(self._previous, socket.AF_INET, socket.SOCK_STREAM) as previous:
                    previous.send(numbers)
            else:
                os.write(self._previous, numbers)


_listener = _Listener()


class SignalGuard:
    """At the first signal, `stop` is called at once with the reason, and then `end_run` in a new thread.

    Only the main thread can catch signals, so in any other this does nothing.
    """

    _installed: ClassVar[list["SignalGuard"]] = []

    def __init__(self, stop: Callable[[str], None], end_run: Callable[[str], None]) -> None:
        self.breakable = False
        self.end_run, self._stop = end_run, stop
        self.caught: signal.Signals | None = None
        self._first, self._ended = threading.Lock(), threading.Event()
        self.previous: dict[int, Any] = {}
        self._holding_for: int | None = None  # a process id, because a forked child inherits the handlers
        self._in_background = self._main_has_answered = False

    def install(self, in_background: bool) -> None:
        if threading.current_thread() is threading.main_thread():
            self._holding_for, self._in_background = os.getpid(), in_background
            for number in signals_to_catch():
                self.previous[number] = signal.signal(number, self._handle) or signal.SIG_DFL
            self._installed.append(self)
            _listener.add(self._hear)

    def release(self) -> None:
        """Put the program's own handlers back, and hand them the signal if one came."""
        if threading.current_thread() is threading.main_thread() and self._holding_for:
            self._let_go()
            if self.caught:
                signal.raise_signal(self.caught)

    def break_off(self) -> None:
        """From another thread: signal again, to break a stuck call. On Windows only Ctrl-C's signal breaks any."""
        if self.caught and self._holding_for and self.breakable:
            signal_main_thread(signal.SIGINT if WINDOWS else self.caught)

    def give_up(self) -> None:
        """From another thread, once a stuck tick has been parked under: let the signal take its usual course."""
        if self.caught and self._holding_for:
            self._holding_for, self._main_has_answered = None, False
            signal_main_thread(self.caught)

    def _let_go(self) -> None:
        self._holding_for, self._main_has_answered = None, True
        if self in self._installed:
            self._installed.remove(self)
        _listener.remove(self._hear)
        for number, handler in self.previous.items():
            if signal.getsignal(number) == self._handle:
                signal.signal(number, handler)

    def _handle(self, number: int, _: FrameType | None) -> None:
        if self._holding_for != os.getpid():  # Also reached when a run that overlapped this one puts it back.
            self._let_go()
            signal.signal(number, self.previous[number])
            signal.raise_signal(number)
        elif not self._main_has_answered:
            self._main_has_answered = True
            self._catch(number)
            if self._in_background:  # Nothing says that the main thread will ever call wait().
                self._ended.wait()
                self.release()
        elif self.breakable:
            self.breakable = False
            raise Abort

    def _hear(self, number: int) -> None:
        if self._holding_for and signal.getsignal(number) == self._handle:  # The program may have taken it over.
            self._catch(number)

    def _catch(self, number: int) -> None:
        """Called in the listener's thread and in the main one, in either order."""
        caught = self.caught = self.caught or signal.Signals(number)
        self._stop(f"signal {caught.name}")
        if self._first.acquire(blocking=False):
            threading.Thread(target=self._see_out, args=(caught,), daemon=True).start()

    def _see_out(self, caught: signal.Signals) -> None:
        try:
            self.end_run(f"signal {caught.name}")
        finally:
            self._ended.set()
        time.sleep(_ANSWER_S)
        if self._main_has_answered:
            return
        guards = [self, *self._installed]
        for guard in guards:  # The main thread would have passed the signal on to them.
            guard.end_run(f"signal {caught.name}")
        deadly = any(guard.previous.get(caught) is signal.SIG_DFL for guard in guards)
        interactive = in_notebook() or sys.flags.interactive or hasattr(sys, "ps1")
        stuck_in_the_run = not self._in_background and not interactive
        if not self._main_has_answered and (stuck_in_the_run or deadly):
            os._exit(128 + caught)


_PATIENCE_S = 2.0  # for a tick that is stuck, in a read or in a user's law
_CLOSING_S = 30.0

log = logging.getLogger("tweezer_hil")


class Supervisor:
    def __init__(self, session: Session) -> None:
        self._session, self._guard = session, SignalGuard(session.inbox.stop, self.end)
        self._in_background = False
        self._pid: int | None = None
        self._failure: BaseException | None = None
        self.over = threading.Event()

    @property
    def running(self) -> bool:
        return self._pid is not None and not self.over.is_set()

    @property
    def signalled(self) -> bool:
        return self._guard.caught is not None

    def run(self) -> Run:
        self._begin()
        self._conduct()
        return self.wait()

    def start(self) -> None:
        self._in_background = True
        self._begin()
        threading.Thread(target=self._conduct, name="tweezer loop", daemon=True).start()
        while not self._session.armed.wait(0.01):
            if self.over.is_set():
                self.wait()

    def wait(self) -> Run:
        if self._pid is None:
            raise TweezerError("the experiment has not been started; call start() or run()")
        while not self.over.wait(0.1):  # In steps, because Windows cannot interrupt a wait.
            pass
        atexit.unregister(self.end)
        self._guard.release()
        if self._failure:
            raise self._failure
        return Run(self._session.home)

    def _begin(self) -> None:
        if self._pid is not None:
            raise TweezerError("an Experiment runs once; make a new one")
        self._pid = os.getpid()
        self._guard.install(self._in_background)
        atexit.register(self.end, "the program ended")

    def _conduct(self) -> None:
        try:
            with on_windows_ending(self.end, first=True):
                self._session.conduct(self._breakable)
        except BaseException as error:
            self._failure = error
            if self._in_background and isinstance(error, RunFault):  # Nobody may be waiting to hear of it.
                log.error(f"the run ended as a fault: {error}")
        finally:
            self.over.set()

    @contextmanager
    def _breakable(self) -> Iterator[None]:
        try:
            self._guard.breakable = not self._in_background
            yield
        finally:
            self._guard.breakable = False

    def end(self, reason: str) -> None:
        """Stop the run and see it out. A stuck tick is broken off if it can be, and else parked under."""
        self._session.inbox.stop(reason)
        if self._pid != os.getpid() or self.over.wait(_PATIENCE_S):
            return
        if self._session.ticking or not self._session.armed.is_set():  # Not a run that is waiting for its loggers.
            self._guard.break_off()
        if not self.over.wait(_PATIENCE_S / 2) and self._session.ticking:
            self._session.abandon()
            self._failure = RunFault("a tick was stuck, and was left so", self._session.home)
            self.over.set()
            self._guard.give_up()
        self.over.wait(_CLOSING_S)

"""Sees a session through, in this thread or another, and out on a signal, a closing console or the program's end."""

import atexit
import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .._support.system import on_windows_ending
from ..errors import RunFault, TweezerError
from ..recording.run import Run
from .session import Session
from .signals import SignalGuard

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

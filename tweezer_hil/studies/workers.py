"""Shares simulated runs out, several at a time, among this machine's cores or on a Dask cluster."""

import importlib
import math
import pickle
import signal
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import islice
from multiprocessing import resource_tracker
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import loky

from .._support.progress import bar
from .._support.system import windows_library
from ..compiler import WIDTH
from ..config import Config
from ..config.imports import imports_of, is_edited, modules_used_by
from ..config.references import Reference, given_in_python
from ..errors import TweezerError
from .point import MOST_NODES_ABREAST, Feedback, names_of_code, runs_compiled

Result = TypeVar("Result")
Constants = dict[str, dict[tuple[str, str], bytes]]  # pickled: by module, then by class (or "") and name
_MOST_IN_FLIGHT = 1000
_IDLE_S = 10  # after which a worker ends. Another is started when there is work.


class Pool(NamedTuple):
    executor: Executor
    workers: int


@contextmanager
def pool(workers: int | None, cluster: str | None) -> Iterator[Pool]:
    """Unlike multiprocessing's, loky's processes need no __main__ guard."""
    if cluster:
        with _client(cluster) as client:
            yield Pool(client.get_executor(pure=False), max(1, len(client.nthreads())))
        return
    if workers is not None and not 1 <= workers <= 1024:
        raise TweezerError(f"workers should be from 1 to 1024, not {workers}")
    executor = loky.ProcessPoolExecutor(
        workers, timeout=_IDLE_S, initializer=_leave_signals_to_the_parent, env={"OPENBLAS_NUM_THREADS": "1"}
    )
    try:
        _start_deaf(executor)
        yield Pool(executor, workers or loky.cpu_count())
    finally:
        executor.shutdown(kill_workers=True)


def _start_deaf(executor: Executor) -> None:
    """Workers inherit the blocked Ctrl-C, which would otherwise break into their imports."""
    if sys.platform == "win32":
        set_handler = windows_library("kernel32").SetConsoleCtrlHandler
        set_handler(None, True)
        try:
            executor.submit(int)
        finally:
            set_handler(None, False)
    else:
        resource_tracker.ensure_running()  # Starting it would unblock the signal.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            executor.submit(int)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _leave_signals_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise TweezerError(
            f'a cluster needs Dask. In your copy of tweezer-hil, run: {sys.executable} -m pip install -e ".[cluster]"'
        ) from None
    try:
        return Client(address, timeout=10, set_as_default=False)  # type: ignore[no-untyped-call, unused-ignore]
    except (OSError, ValueError) as error:
        raise TweezerError(f"no Dask scheduler answers at {address} ({error}). Start `dask scheduler` there.") from None


def _batches(configs: Sequence[Config], feedback: Feedback, workers: int) -> Iterator[list[int]]:
    """The places of runs that can go abreast, but never so many at a time that a worker is left idle."""
    kinds: dict[Hashable, list[int]] = {}
    for place, config in enumerate(configs):
        ring = config.ring
        abreast = ring.n <= MOST_NODES_ABREAST and runs_compiled(config, feedback)
        kinds.setdefault((ring.model, ring.n, ring.shares) if abreast else place, []).append(place)
    size = min(WIDTH, math.ceil(len(configs) / workers))
    return (places[first : first + size] for places in kinds.values() for first in range(0, len(places), size))


def _handed_over(configs: Sequence[Config]) -> list[object]:
    """The functions and classes that were given in Python."""
    names = [name for config in configs for _, name in names_of_code(config) if given_in_python(name)]
    return list({id(name.target): name.target for name in names if isinstance(name, Reference)}.values())


def _constants_of(targets: Iterable[object]) -> Constants:
    """The values that these use of the user's modules, which a process that imports those anew would not have."""
    constants: Constants = {}
    for module, used in (each for target in targets for each in modules_used_by(target)):
        of_module = constants.setdefault(module.__name__, {})
        if is_edited(module):  # Old values would not suit the new text.
            continue
        values = {("", name): value for name, value in vars(module).items() if name in used}
        for owner, kind in vars(module).items():
            if isinstance(kind, type) and kind.__module__ == module.__name__:
                values |= {(owner, name): value for name, value in vars(kind).items()}
        for (owner, name), value in values.items():
            is_code = callable(value) or hasattr(value, "__get__") or isinstance(value, ModuleType)
            if not (is_code or name.startswith("__")) and (pickled := _pickled(value)):
                of_module[owner, name] = pickled
    return constants


@contextmanager
def _with_constants(constants: Constants) -> Iterator[None]:
    """In a worker, which may have imported the modules for an earlier sweep, and may serve a later one."""
    with ExitStack() as restoring:
        # A module that it cannot find has had its classes and functions sent whole.
        found = {module: imports for module in constants if (imports := imports_of(module))}
        for imports in found.values():
            imports.bring_up_to_date(itself=True)
        for module in map(importlib.import_module, found):
            for (owner, name), value in constants[module.__name__].items():
                home = getattr(module, owner, None) if owner else module
                if home is not None and _pickled(before := getattr(home, name, None)) != value:
                    setattr(home, name, pickle.loads(value))
                    restoring.callback(setattr, home, name, before)
        yield


def _pickled(value: object) -> bytes | None:
    """None for such a thing as an open port, of which each process has its own."""
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception:
        return None


def _in_a_worker(job: Callable[..., list[Result]], constants: Constants, tables: bytes, feedback: str) -> list[Result]:
    """The tables are unpickled only once the modules in which their classes are looked up are up to date."""
    with _with_constants(constants):
        return job(pickle.loads(tables), feedback)


def finished(
    workers: Pool, job: Callable[[list[dict[str, Any]], Feedback], list[Result]], configs: Sequence[Config],
    feedback: Feedback, label: str | None,
) -> Iterator[dict[int, Result]]:  # fmt: skip
    """The results of each batch by their places, as it finishes. With a `label`, a bar shows the time left."""
    waiting = _batches(configs, feedback, workers.workers)
    running: dict[Future[list[Result]], list[int]] = {}
    done, constants = 0, _constants_of(_handed_over(configs))
    with bar(len(configs)) if label else nullcontext(lambda *_: None) as draw:
        try:
            while True:
                for places in islice(waiting, _MOST_IN_FLIGHT - len(running)):
                    tables = cloudpickle.dumps([configs[place].as_dict() for place in places])
                    running[workers.executor.submit(_in_a_worker, job, constants, tables, feedback)] = places
                draw(done, f"{label}: {done:,} of {len(configs):,} runs")
                if not running:
                    return
                for future in wait(running, 0.2, FIRST_COMPLETED).done:
                    yield dict(zip(running.pop(future), future.result(), strict=True))
                    done += len(future.result())
        except TweezerError:
            raise
        except Exception as error:
            cause = str(error).partition("\n")[0] or type(error).__name__
            raise TweezerError(
                f"a worker failed ({cause}). The finished points are kept; run it again to go on."
            ) from error

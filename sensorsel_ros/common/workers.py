"""Work in other processes. Each is a new interpreter, and never a fork.

A fork keeps the locks of threads that it lacks, and so hangs in HiGHS. `multiprocessing`'s other
ways run the caller's script again, and its pools and joblib's outlive a parent that is killed.
"""

from __future__ import annotations

import logging
import os
import pickle
import subprocess
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from importlib import import_module
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path
from queue import Queue
from threading import Thread
from typing import Any, TypeVar

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.common.threads import ONE_THREAD

Task = Callable[[Iterator[Any]], Iterable[Any]]
"""Turns the messages that a worker is sent into its answers."""

_Result = TypeVar("_Result")

_START = f"import sys; sys.path[:] = sys.argv[4:]; from {__name__} import serve; serve()"
_AHEAD = 40  # messages that may wait in a worker, which bounds its memory
_WORKER_BYTES = 300e6  # twice what one takes with cvxpy loaded, to leave room for its problem
_ROOT = Path("/")
_MEMORY_LIMITS = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # cgroup v2 and v1


def affordable_workers() -> int:
    """Return how many workers the cores and the memory allow, under affinity and cgroup limits."""
    from joblib import cpu_count  # Slow to load, and no worker needs it.

    return int(max(min(cpu_count(), min(_memory_bounds(), default=1e18) // _WORKER_BYTES), 1))


def _memory_bounds() -> Iterator[int]:
    """Yield the bytes that Linux has free, and the limit of our cgroup and of each above it."""
    with suppress(OSError):
        for line in (_ROOT / "proc/meminfo").read_text().splitlines():
            if line.startswith("MemAvailable:"):
                yield 1024 * int(line.split()[1])
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            mount, own = _ROOT / "sys/fs/cgroup" / controller, Path(group.lstrip("/"))
            for folder in (own, *own.parents) if controller in _MEMORY_LIMITS else ():
                with suppress(OSError, ValueError):  # It is not mounted here, or is "max".
                    yield int((mount / folder / _MEMORY_LIMITS[controller]).read_text())


class Worker:
    """A process that runs one task. It ends with the `with` block, and with its parent."""

    def __init__(self) -> None:
        (inbox, self._messages), (self.answers, outbox) = Pipe(duplex=False), Pipe(duplex=False)
        with inbox, outbox:
            pipes = inbox.fileno(), outbox.fileno()
            self._process = subprocess.Popen(
                [sys.executable, "-c", _START, *map(str, (os.getpid(), *pipes, *sys.path))],
                stdin=subprocess.DEVNULL,
                pass_fds=pipes,
                env={**os.environ, **ONE_THREAD},
                start_new_session=True,  # The parent answers Ctrl-C.
            )

    def __enter__(self) -> Worker:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()
        self._messages.close()
        self.answers.close()

    def begin(self, task: Task) -> None:
        """Give it its task."""
        self.send(_portable(task))

    def send(self, message: Any) -> None:
        """Send one of the task's messages, or None to end them."""
        try:
            self._messages.send(message)
        except BrokenPipeError:
            self.answer()  # It raises what went wrong.
            raise

    def answer(self) -> Any:
        """Wait for the next answer, or raise the task's error."""
        try:
            answer = self.answers.recv()
        except (EOFError, OSError):
            code = self._process.wait()
            fate = "was killed; is memory short?" if code < 0 else f"ended with code {code}"
            raise InputError(f"a worker process {fate}") from None
        if isinstance(answer, Exception):
            raise answer
        return answer


class Pool(ExitStack):
    """At most so many workers, which start when they are first needed. With one, none does."""

    def __init__(self, most: int) -> None:
        super().__init__()
        self._most, self._free = most, list[Worker]()

    def done(self, calls: Sequence[Callable[[], Any]]) -> Iterator[tuple[int, Any]]:
        """Yield each call's number and result as it ends. A worker that is free takes the next."""
        if (count := min(self._most, len(calls))) < 2:
            yield from enumerate(_results(iter(calls)))
            return
        for _ in range(count - len(self._free)):
            self._free.append(worker := self.enter_context(Worker()))
            worker.begin(_results)
        left, busy = list(enumerate(calls))[::-1], dict[Any, tuple[Worker, int]]()
        while left or busy:
            while left and self._free:
                worker, (number, call) = self._free.pop(), left.pop()
                worker.send(_portable(call))
                busy[worker.answers] = worker, number
            for ready in wait(list(busy)):
                worker, number = busy.pop(ready)
                self._free.append(worker)
                yield number, worker.answer()


class Team(ExitStack):
    """This process and some workers, for short calls that come a few at a time.

    The workers start at once, and load a module while this process is busy with other things.
    """

    def __init__(self, workers: int = 0, module: str = __name__) -> None:
        super().__init__()
        self._workers = [self.enter_context(Worker()) for _ in range(workers)]
        for worker in self._workers:
            worker.begin(partial(_results_after_loading, module))

    def results(self, calls: Sequence[Callable[[], _Result]]) -> list[_Result]:
        """Deal the calls out in turn, and return their results in order."""
        members = [None, *self._workers]
        dealt = [(members[number % len(members)], call) for number, call in enumerate(calls)]
        for worker, call in dealt:
            if worker:
                worker.send(_portable(call))
        own = iter([call() for worker, call in dealt if not worker])
        return [worker.answer() if worker else next(own) for worker, _ in dealt]


def _results_after_loading(module: str, calls: Iterator[Callable[[], Any]]) -> Iterator[Any]:
    import_module(module)
    return _results(calls)


def _results(calls: Iterator[Callable[[], Any]]) -> Iterator[Any]:
    return (call() for call in calls)


def _portable(function: Callable[..., Any]) -> Any:
    """Let it be pickled though it holds lambdas, as a scenario does."""
    from joblib import wrap_non_picklable_objects

    return wrap_non_picklable_objects(function, keep_wrapper=False)


def serve() -> None:
    """Be a worker. Threads take the messages in and watch the parent, however busy the task is."""
    parent, inward, outward = map(int, sys.argv[1:4])
    inbox, outbox = Connection(inward, writable=False), Connection(outward, readable=False)
    waiting: Queue[bytes] = Queue(_AHEAD)

    def receive() -> None:
        with suppress(EOFError, OSError):
            while True:
                waiting.put(inbox.recv_bytes())

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    for duty in (receive, watch):
        Thread(target=duty, daemon=True).start()
    logging.basicConfig(format="sensorsel: warning: %(message)s")
    _keep_highs_to_one_thread()
    messages = iter(lambda: pickle.loads(waiting.get()), None)
    with suppress(BrokenPipeError):  # The parent is gone.
        try:
            task: Task = next(messages)
            for answer in task(messages):
                outbox.send(answer)
        except (InputError, OSError, ImportError) as error:  # Users get these in one line.
            outbox.send(error)
        except Exception:
            outbox.send(RuntimeError(f"in a worker process:\n{traceback.format_exc()}"))


def _keep_highs_to_one_thread() -> None:
    """HiGHS keeps the threads of its first solve, by default one for two cores of the host."""
    from scipy.optimize import milp

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy passes the option on, and says that it does.
        milp([1], integrality=[1], options={"threads": 1})

"""Run work in other processes. Each is a new interpreter, and never a fork.

`Worker` is one process. `Pool` gives long calls to whichever worker is free, and `Team` splits a
batch of short calls between this process and its workers.

The usual tools do not fit. A fork inherits locks without the threads that hold them, and so hangs
in HiGHS. The other start methods of `multiprocessing` run the caller's script again, and its pools
and joblib's outlive a parent that is killed.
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
"""What a worker runs: it takes the stream of incoming messages, and yields the answers."""

_Result = TypeVar("_Result")

# A worker's arguments are the parent's process id, its two pipes, and then the parent's sys.path.
_WORKER_SCRIPT = f"import sys; sys.path[:] = sys.argv[4:]; from {__name__} import serve; serve()"
_MAX_QUEUED = 40  # messages that may wait in a worker, which bounds its memory
_WORKER_BYTES = 300e6  # twice what one takes with cvxpy loaded, to leave room for its problem
_PARENT_POLL_PERIOD = 0.2  # seconds, and so about the longest that a worker outlives its parent
_ROOT = Path("/")  # of /proc and /sys; tests replace it
# The file that holds a cgroup's memory limit, by controller. That of cgroup v2 has no name.
_MEMORY_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def affordable_workers() -> int:
    """Return how many workers the cores and the memory allow, under affinity and cgroup limits."""
    from joblib import cpu_count  # Slow to load, and no worker needs it.

    memory_bytes = min(_memory_bounds(), default=1e18)
    count = min(cpu_count(), memory_bytes // _WORKER_BYTES)
    return int(max(count, 1))


def _memory_bounds() -> Iterator[int]:
    """Yield, in bytes, Linux's available memory and the limits of our cgroup and its ancestors."""
    with suppress(OSError):
        for line in (_ROOT / "proc/meminfo").read_text().splitlines():
            if line.startswith("MemAvailable:"):
                yield 1024 * int(line.split()[1])
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller not in _MEMORY_LIMIT_FILES:
                continue
            mount = _ROOT / "sys/fs/cgroup" / controller
            cgroup = Path(group.lstrip("/"))
            for folder in (cgroup, *cgroup.parents):
                with suppress(OSError, ValueError):  # It is not mounted here, or is "max".
                    yield int((mount / folder / _MEMORY_LIMIT_FILES[controller]).read_text())


class Worker:
    """A process that runs one task. It ends with the `with` block, and with its parent."""

    def __init__(self) -> None:
        inbox, self._messages = Pipe(duplex=False)
        self.answers, outbox = Pipe(duplex=False)
        with inbox, outbox:  # These are the child's ends, which the parent closes.
            pipes = inbox.fileno(), outbox.fileno()
            arguments = map(str, (os.getpid(), *pipes, *sys.path))
            self._process = subprocess.Popen(
                [sys.executable, "-c", _WORKER_SCRIPT, *arguments],
                stdin=subprocess.DEVNULL,
                pass_fds=pipes,
                env={**os.environ, **ONE_THREAD},
                start_new_session=True,  # Only the parent gets Ctrl-C, and it ends the workers.
            )

    def __enter__(self) -> Worker:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()
        self._messages.close()
        self.answers.close()

    def begin(self, task: Task) -> None:
        """Send the worker its task. This must come before any `send`."""
        self.send(_picklable(task))

    def send(self, message: Any) -> None:
        """Send one of the task's messages, or None to end them."""
        try:
            self._messages.send(message)
        except BrokenPipeError:
            self.answer()  # This raises the error that ended the worker.
            raise

    def answer(self) -> Any:
        """Wait for the next answer, or raise the task's error."""
        try:
            answer = self.answers.recv()
        except (EOFError, OSError):
            code = self._process.wait()
            reason = "was killed; is memory short?" if code < 0 else f"ended with code {code}"
            raise InputError(f"a worker process {reason}") from None
        if isinstance(answer, Exception):
            raise answer
        return answer


class Pool(ExitStack):
    """Up to `most` workers, started when first needed. With only one, calls run in this process."""

    def __init__(self, most: int) -> None:
        super().__init__()
        self._max_workers = most
        self._idle: list[Worker] = []

    def done(self, calls: Sequence[Callable[[], Any]]) -> Iterator[tuple[int, Any]]:
        """Run calls in parallel, and yield each one's index and result as soon as it finishes."""
        worker_count = min(self._max_workers, len(calls))
        if worker_count < 2:
            yield from enumerate(_results(iter(calls)))
            return
        for _ in range(worker_count - len(self._idle)):
            worker = self.enter_context(Worker())
            self._idle.append(worker)
            worker.begin(_results)

        pending = list(enumerate(calls))[::-1]  # The next call is last.
        busy: dict[Any, tuple[Worker, int]] = {}  # by the pipe on which the answer will come
        while pending or busy:
            while pending and self._idle:
                worker = self._idle.pop()
                index, call = pending.pop()
                worker.send(_picklable(call))
                busy[worker.answers] = worker, index
            for ready in wait(list(busy)):
                worker, index = busy.pop(ready)
                self._idle.append(worker)
                yield index, worker.answer()


class Team(ExitStack):
    """This process and some workers, for short calls that come a few at a time.

    The workers start at once, and import `module` while this process does other work.
    """

    def __init__(self, workers: int = 0, module: str = __name__) -> None:
        super().__init__()
        self._workers = [self.enter_context(Worker()) for _ in range(workers)]
        for worker in self._workers:
            worker.begin(partial(_results_after_loading, module))

    def results(self, calls: Sequence[Callable[[], _Result]]) -> list[_Result]:
        """Share out the calls round-robin, and return their results in order."""
        members = [None, *self._workers]  # None is this process.
        assigned = [(members[index % len(members)], call) for index, call in enumerate(calls)]
        for worker, call in assigned:
            if worker:
                worker.send(_picklable(call))
        # All local calls run before the first wait for a worker.
        local_results = iter([call() for worker, call in assigned if not worker])
        return [worker.answer() if worker else next(local_results) for worker, _ in assigned]


def _results_after_loading(module: str, calls: Iterator[Callable[[], Any]]) -> Iterator[Any]:
    import_module(module)
    return _results(calls)


def _results(calls: Iterator[Callable[[], Any]]) -> Iterator[Any]:
    return (call() for call in calls)


def _picklable(function: Callable[..., Any]) -> Any:
    """Wrap a callable so that it can be pickled even if it holds lambdas, as a scenario does."""
    from joblib import wrap_non_picklable_objects

    return wrap_non_picklable_objects(function, keep_wrapper=False)


def serve() -> None:
    """Run a worker process: receive a task, feed it the messages, and send back its answers.

    Two threads receive the messages and watch the parent, however busy the task is.
    """
    parent_pid, inbox_fd, outbox_fd = map(int, sys.argv[1:4])
    inbox = Connection(inbox_fd, writable=False)
    outbox = Connection(outbox_fd, readable=False)
    waiting: Queue[bytes] = Queue(_MAX_QUEUED)

    def receive() -> None:
        with suppress(EOFError, OSError):
            while True:
                waiting.put(inbox.recv_bytes())

    def exit_with_parent() -> None:
        while os.getppid() == parent_pid:
            time.sleep(_PARENT_POLL_PERIOD)
        os._exit(1)

    for thread_function in (receive, exit_with_parent):
        Thread(target=thread_function, daemon=True).start()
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
    """Solve a trivial problem on one thread, as HiGHS keeps the thread count of its first solve.

    By default it would take one thread for every two cores of the host.
    """
    from scipy.optimize import milp

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy passes the option on, and says that it does.
        milp([1], integrality=[1], options={"threads": 1})

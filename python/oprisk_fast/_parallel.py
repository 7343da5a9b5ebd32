"""Run tasks on joblib's active backend: ordered results, bounded memory, prompt cancellation."""

import contextvars
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from itertools import islice
from queue import SimpleQueue
from typing import Any

import joblib
from joblib.parallel import (
    LokyBackend,
    MultiprocessingBackend,
    ThreadingBackend,
    get_active_backend,
)

from ._checks import validate_integer
from ._errors import InputError
from ._memory import limit_task_count

# Tasks in flight for each job: enough that no job waits while a slow task blocks the results.
_TASKS_PER_JOB = 4


class CancelledError(Exception):
    """Stops a task whose result is no longer needed."""


class CancellationToken:
    """A long task calls this a few times a second; it raises once the run is cancelled.

    Ctrl-C reaches only the main thread, so worker threads detect it through this token.
    """

    def __init__(self) -> None:
        self.cancelled = False

    def __call__(self) -> None:
        if self.cancelled:
            raise CancelledError


def check_jobs(n_jobs: Any) -> int | None:
    """A joblib job count: None for its default, -1 for every core."""
    if n_jobs is None:
        return None
    jobs = validate_integer("n_jobs", n_jobs, at_least=-1024, at_most=65536)
    if jobs == 0:
        raise InputError("n_jobs must not be 0: give a count of jobs, or -1 for every core")
    return jobs


def run_tasks[Task, Output](
    function: Callable[[Task, CancellationToken], Output],
    tasks: Iterable[Task],
    n_jobs: int | None,
    *,
    task_bytes: float = 0,
) -> Generator[Output]:
    """Yield `function(task, poll)` for each task, in order; on threads by default.

    A task is in flight from its start until its result is consumed, and uses up to `task_bytes`.
    The number in flight is limited by `_TASKS_PER_JOB` and by the available memory.
    """
    backend = get_active_backend(prefer="threads")[0]
    jobs = check_jobs(n_jobs) or get_active_backend()[1] or backend.default_n_jobs
    jobs = backend.effective_n_jobs(jobs)
    window, poll = _TASKS_PER_JOB * jobs, CancellationToken()
    if jobs > 1 and isinstance(backend, ThreadingBackend | LokyBackend | MultiprocessingBackend):
        window = limit_task_count(task_bytes, window)
        jobs = min(jobs, window)
    # No arguments: Dask would store large ones on a single worker, and lose them with it.
    calls = (partial(function, task, poll) for task in tasks)
    try:
        if jobs == 1:
            yield from (call() for call in calls)
        elif type(backend) is ThreadingBackend:
            yield from _run_sliding_window(_ThreadPool(jobs), calls, window)
        elif isinstance(backend, Workers):
            yield from _run_sliding_window(backend, calls, window)
        else:
            yield from _run_in_batches(backend, jobs, calls, window)
    finally:
        poll.cancelled = True


class Workers(ABC):
    """Workers that take tasks one by one. The first two methods are those of a joblib backend."""

    @abstractmethod
    def submit(self, func: Callable[[], Any]) -> Any:
        """Start a task, and return its future."""

    @abstractmethod
    def retrieve_result(self, out: Any) -> Any:
        """Wait for a future's result."""

    @abstractmethod
    def end_run(self, pending: Iterable[Any], /) -> None:
        """Discard the run's `pending` futures."""


class _ThreadPool(Workers):
    """joblib would poll for results only every 10 ms, and `ThreadPoolExecutor` rejects tasks
    once the main thread has ended."""

    def __init__(self, jobs: int) -> None:
        self._jobs, self._thread_count, self._is_open = jobs, 0, True
        self._queue: SimpleQueue[Any] = SimpleQueue()

    def submit(self, func: Callable[[], Any]) -> Future[Any]:
        future: Future[Any] = Future()
        # In the caller's context, a task's warnings go where they would with one job.
        self._queue.put(partial(contextvars.copy_context().run, _resolve_future, future, func))
        if self._thread_count < self._jobs:
            self._thread_count += 1
            threading.Thread(target=self._serve, name="oprisk", daemon=True).start()
        return future

    def _serve(self) -> None:
        while (job := self._queue.get()) and self._is_open:
            job()
            del job  # or an idle thread would keep its last result alive

    def retrieve_result(self, out: Future[Any]) -> Any:
        # The result ends the wait at once. The timeout is for a Ctrl-C that another thread caught.
        while not out.done():
            wait([out], 0.2)
        return out.result()

    def end_run(self, pending: Iterable[Any]) -> None:
        self._is_open = False
        for _ in range(self._thread_count):
            self._queue.put(None)


def _resolve_future(future: Future[Any], call: Callable[[], Any]) -> None:
    try:
        future.set_result(call())
    except BaseException as error:
        future.set_exception(error)


def _run_sliding_window[Output](
    pool: Workers, calls: Iterator[Callable[[], Output]], window: int
) -> Iterator[Output]:
    """Keep `window` tasks in flight, submitting one whenever a result has been consumed."""
    in_flight: deque[Any] = deque()
    try:
        in_flight.extend(map(pool.submit, islice(calls, window)))
        while in_flight:
            yield pool.retrieve_result(in_flight[0])
            in_flight.popleft()
            in_flight.extend(map(pool.submit, islice(calls, 1)))
    finally:
        pool.end_run(in_flight)


def _run_in_batches[Output](
    backend: Any, jobs: int, calls: Iterator[Callable[[], Output]], window: int
) -> Iterator[Output]:
    """Submit `window` tasks at a time, since joblib would otherwise run ahead of the consumer."""
    if isinstance(backend, MultiprocessingBackend):  # which pickles no local function by itself
        calls = map(joblib.wrap_non_picklable_objects, calls)
    return_as = "generator" if backend.supports_return_generator else "list"
    with joblib.Parallel(jobs, backend, return_as, batch_size=1) as parallel:
        while batch := list(islice(calls, window)):
            results = parallel((call, (), {}) for call in batch)
            try:
                for result in results:  # noqa: UP028
                    yield result
            except GeneratorExit:
                # joblib warns of pending tasks on close(), but discards them on an exception.
                if return_as == "generator":
                    with suppress(CancelledError):
                        results.throw(CancelledError())
                raise

"""Run on a Dask cluster, through a joblib backend."""

import asyncio
import contextvars
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import joblib

from .._errors import InputError, warn
from .._parallel import Workers
from .._version import __version__

# In seconds: for a reply, between health checks, and for an unhealthy cluster to recover.
_REPLY_TIMEOUT, _POLL_INTERVAL, _RECOVERY_TIMEOUT = 3, 1.0, 30.0
_build_error = partial(InputError, kind="cluster")


class _Cluster(joblib.ParallelBackendBase, Workers):
    """joblib's own "dask" backend works too, but it waits for ever on a task that Dask itself
    fails, as when the scheduler is lost, and runs locally on a cluster with one thread."""

    supports_return_generator = True
    default_n_jobs = -1

    def __init__(self, client: Any, address: str) -> None:
        super().__init__(nesting_level=0)
        self._client, self._name = client, f"the Dask cluster at {address}"
        self._pending: dict[Future[Any], Any] = {}
        self._threads = 0

    def effective_n_jobs(self, n_jobs: int | None) -> int:
        self._check_health()
        return max(2, self._threads)

    def submit(self, func: Callable[[], Any], callback: Any = None) -> Future[Any]:
        with self._translate_errors():
            remote = self._client.submit(func, pure=False)
            # Fetch on the client's thread, so that every wait in this thread has a timeout.
            loop = self._client.loop.asyncio_loop
            future = asyncio.run_coroutine_threadsafe(self._fetch(remote), loop)
        self._pending[future] = remote
        if callback is not None:
            future.add_done_callback(callback)
        return future

    async def _fetch(self, remote: Any) -> Any:
        try:
            return await self._client.gather(remote, asynchronous=True)
        finally:
            remote.release()

    def retrieve_result(self, out: Future[Any], timeout: float | None = None) -> Any:
        deadline = None
        while not wait([out], _POLL_INTERVAL).done:
            if (problem := self._check_health()) is None:
                deadline = None
            elif deadline is None:
                deadline = time.monotonic() + _RECOVERY_TIMEOUT
                text = f"waiting up to {_RECOVERY_TIMEOUT:g} s for {self._name}"
                # In an empty context the warning is emitted now, and not captured for the result.
                contextvars.Context().run(warn, "cluster-lost", f"{text}: {problem}")
            elif time.monotonic() > deadline:
                raise self._build_lost_error(problem)
        self._pending.pop(out, None)
        with self._translate_errors():
            return out.result()

    def abort_everything(self, ensure_ready: bool = True) -> None:
        self.end_run(list(self._pending))

    def end_run(self, unfinished: Iterable[Future[Any]]) -> None:
        # Releasing a task ends its fetch; cancelling the fetch would log tracebacks.
        for future in self._pending.keys() & unfinished:
            self._pending.pop(future).release()

    def _check_health(self) -> str | None:
        """Update the thread count, and return a description of the cluster's problem, or None."""
        if (scheduler := self._client.scheduler) is None or self._client.status != "running":
            raise self._build_lost_error("its scheduler is gone")
        try:
            threads = self._client.sync(scheduler.ncores, callback_timeout=_REPLY_TIMEOUT)
        except OSError, RuntimeError:
            return "its scheduler does not answer"
        self._threads = sum(threads.values())
        return None if self._threads else "it has no workers left"

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        """Raise the cluster's failures as "cluster-lost", and a task's exceptions unchanged."""
        try:
            yield
        except Exception as error:
            self._check_health()
            is_dask_error = type(error).__module__.startswith("distributed")
            if is_dask_error or isinstance(error, CancelledError):
                raise self._build_lost_error(error) from None
            raise

    def _build_lost_error(self, cause: object) -> InputError:
        message = f"{self._name} could not finish the run: {cause}"
        return InputError(message, kind="cluster-lost")


def _get_installed_version() -> str:
    from .._version import __version__ as installed

    return installed


@contextmanager
def _close_on_exit(client: Any) -> Iterator[None]:
    try:
        yield
    finally:
        with suppress(OSError):  # a lost scheduler does not acknowledge the close
            client.close(timeout=_REPLY_TIMEOUT)


@contextmanager
def connect(address: str) -> Iterator[None]:
    """Send the blocks of years and the chains of the enclosed calls to a Dask scheduler.

    Raises `InputError` within seconds if the scheduler cannot be reached, has no workers, or has
    workers without this release. A run that loses its last worker warns and waits 30 seconds for
    another. Then, or once the scheduler is gone, it raises `InputError` of the kind "cluster-lost".

    Parameters
    ----------
    address
        The scheduler's, such as "tcp://localhost:8786".

    Yields
    ------
    None
        The connection lasts until the `with` block ends.
    """
    try:
        import distributed
    except ImportError:
        message = "a scheduler needs Dask: install oprisk-fast with its dask extra"
        raise _build_error(message) from None
    try:
        client = distributed.Client(address, timeout=_REPLY_TIMEOUT, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise _build_error(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with _close_on_exit(client):
        try:
            client.wait_for_workers(1, timeout=_REPLY_TIMEOUT)
        except TimeoutError:
            message = f"the Dask scheduler at {address} has no workers: run `dask worker {address}`"
            raise _build_error(message) from None
        try:
            versions = set(client.run(_get_installed_version).values())
        except ImportError as error:
            raise _build_error(f"a Dask worker at {address} lacks oprisk-fast: {error}") from None
        if versions != {__version__}:
            raise _build_error(
                f"this is oprisk-fast {__version__}, but the workers at {address} have "
                f"{', '.join(sorted(versions))}; one seed gives other years in another release"
            )
        with joblib.parallel_config(backend=_Cluster(client, address), n_jobs=-1):
            yield

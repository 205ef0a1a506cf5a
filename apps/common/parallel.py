"""Independent pieces of work, in this process or on Dask. Dask is imported only when it is used."""

import logging
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

from sparsense.operators.checks import InputError, InputWarning, as_count
from sparsense.recovery.runtime import thread_count

CONNECT_SECONDS = 10
# Tasks that wait at the scheduler. More would only cost memory.
QUEUED = 2048


def is_lazy(data: Any) -> bool:
    """Whether `data` is a Dask array, or an xarray object that holds one."""
    return hasattr(data, "__dask_graph__") and data.__dask_graph__() is not None


def has_client() -> bool:
    """Whether the program has connected to a Dask cluster."""
    if "distributed" not in sys.modules:
        return False
    try:
        return bool(sys.modules["distributed"].default_client())
    except ValueError:
        return False


def compute_all(
    function: Callable[..., Any], calls: Sequence[Sequence[Any]], on_dask: bool, progress: Any = None
) -> list[Any]:
    """``[function(*call) for call in calls]``. On Dask, each task loads its own lazy arguments."""
    if on_dask:
        import dask

        return list(dask.compute(*(dask.delayed(function, pure=False)(*call) for call in calls)))
    results = []
    for call in calls:
        results.append(function(*call))
        if progress:
            progress(len(results) / len(calls))
    return results


def worker_settings(threads: int) -> dict[str, Any]:
    """Dask's configuration for local workers. Its eager return of freed memory makes each new array slow."""
    environment = {"OMP_NUM_THREADS": threads, "MALLOC_TRIM_THRESHOLD_": None}
    return {f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in environment.items()}


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Processes that start inside never see Ctrl-C, which a terminal sends to all. This one does, after."""
    if sys.platform == "win32" or threading.current_thread() is not threading.main_thread():
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # its start would lift the mask
    pressed: list[Any] = []
    handler = signal.signal(signal.SIGINT, lambda *caught: pressed.append(caught))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if pressed:
        signal.raise_signal(signal.SIGINT)


class Workers(ExitStack):
    """`jobs` local processes, a running cluster, or neither. They are started when first needed."""

    def __init__(self, jobs: int | None = None, scheduler: str | None = None) -> None:
        super().__init__()
        if jobs is not None and scheduler is not None:
            raise InputError(
                "--jobs starts workers here, and --scheduler uses running ones; pass one of them"
            )
        self.jobs, self.scheduler = as_count(1 if jobs is None else jobs, "--jobs"), scheduler
        self.remote = self.jobs > 1 or scheduler is not None
        self.client: Any = None

    def connect(self, tasks: int) -> Any:
        if self.client is not None:
            return self.client
        try:
            import dask
            from distributed import Client, LocalCluster
            from distributed.comm import get_address_host_port
        except ImportError:
            raise InputError("--jobs and --scheduler need Dask; pip install 'sparsense[dask]'") from None
        where: Any = self.scheduler
        if where is None:
            count = min(self.jobs, tasks)
            threads = max(1, thread_count() // count)
            self.enter_context(dask.config.set(worker_settings(threads)))
            with _interrupts_held():
                cluster = LocalCluster(
                    n_workers=count,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                )
                where = self.enter_context(cluster)
        try:
            if isinstance(where, str):  # a client that fails to start takes long to close, and noisily
                socket.create_connection(get_address_host_port(where), CONNECT_SECONDS).close()
            self.client = self.enter_context(Client(where, timeout=CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler {where}: no Dask scheduler answers ({error}); check the address"
            ) from None
        if self.scheduler is not None and not self.client.nthreads():
            warnings.warn(f"{where} has no workers yet; waiting for one", InputWarning, 1)
        return self.client

    def each(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
        """Yield ``(item, function(item))`` as they finish, with the exception in place of a failed result."""
        if not self.remote or not items:
            for item in items:
                try:
                    outcome = function(item)
                except Exception as error:
                    outcome = error
                yield item, outcome
            return
        client, waiting, running = self.connect(len(items)), iter(items), {}
        from distributed import as_completed

        finished = as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for item in islice(waiting, count):
                future = client.submit(function, item, pure=False)
                running[future.key] = item
                finished.add(future)

        submit(QUEUED)
        for future in finished:
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            submit(1)
            yield running.pop(future.key), outcome

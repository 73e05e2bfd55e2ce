"""Run named tasks in other processes, and yield each outcome as it comes.

An outcome is the function's value, or the error if its process died or it could not be sent.
"""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from itertools import islice
from pickle import PicklingError
from typing import TYPE_CHECKING

import cloudpickle
import loky

if TYPE_CHECKING:
    from distributed import Client

type Tasks[Name, Task] = Iterable[tuple[Name, Task]]
type Outcomes[Name, Value] = Generator[tuple[Name, Value | BaseException]]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Idle processes wait this many seconds for another call, which then has nothing to compile.
_IDLE = 300


def _as_finished[Name, Task, Value](
    submit: Callable[[Task], Future[Value]], tasks: Tasks[Name, Task], window: int
) -> Outcomes[tuple[Name, Task], Value]:
    """Yield ((name, task), outcome), with at most ``window`` tasks under way."""
    waiting = iter(tasks)
    running: dict[Future[Value], tuple[Name, Task]] = {}
    try:
        while True:
            for name, task in islice(waiting, window - len(running)):
                running[submit(task)] = name, task
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.exception() or future.result()
    finally:
        for future in running:
            future.cancel()


def on_processes[Name, Task, Value](
    function: Callable[[Task], Value], tasks: Tasks[Name, Task], count: int
) -> Outcomes[Name, Value]:
    """Use ``count`` local processes, or this one if that is 1."""
    if count == 1:
        yield from ((name, function(task)) for name, task in tasks)
        return

    def submit(task: Task) -> Future[Value]:
        executor = loky.get_reusable_executor(count, timeout=_IDLE, env=_ONE_THREAD)
        return executor.submit(function, task)

    suspects = []
    for (name, task), outcome in _as_finished(submit, tasks, count):
        if isinstance(outcome, BrokenExecutor):
            suspects.append((name, task))
        else:
            yield name, outcome
    # A process that dies takes the other running tasks with it, so each gets a turn alone.
    for (name, _), outcome in _as_finished(submit, suspects, 1):
        yield name, outcome


def on_cluster[Name, Task, Value](
    function: Callable[[Task], Value], tasks: Tasks[Name, Task], client: "Client"
) -> Outcomes[Name, Value]:
    """Use the cluster of a Dask client, which itself retries the tasks of a worker that dies."""
    executor = client.get_executor(pure=False)
    window = max(64, 2 * sum(client.nthreads().values()))

    def submit(task: Task) -> Future[Value]:
        try:
            cloudpickle.dumps(task)  # an error within Dask would end every task
        except Exception as error:
            failed: Future[Value] = Future()
            failed.set_exception(PicklingError(f"it cannot be sent to the cluster: {error}"))
            return failed
        return executor.submit(function, task)

    for (name, _), outcome in _as_finished(submit, tasks, window):
        yield name, outcome

"""Run tasks in worker processes, so that one that hangs or crashes costs only itself."""

import contextlib
import multiprocessing
import sys
import time
from collections import deque
from collections.abc import Iterable, Iterator
from multiprocessing.connection import Connection, wait

from benchmarks.cutest.runs import Run, Task, abandoned, perform

# XLA never returns all the memory of what it compiled, so workers are replaced.
TASKS_PER_WORKER = 40


def _serve(connection: Connection) -> None:
    with contextlib.suppress(EOFError, KeyboardInterrupt):
        while True:
            task = connection.recv()
            try:
                runs = perform(task)
            except Exception as error:  # A solver may refuse a problem; the rest must still run.
                print(f"{task.problem}, {task.solver}: {error!r}", file=sys.stderr)
                runs = abandoned(task, f"RAISED_{type(error).__name__}")
            connection.send(runs)


class _Worker:
    """A process, and the task that it has in hand."""

    task: Task
    deadline: float

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end,), daemon=True)
        self.process.start()
        far_end.close()
        self.tasks_left = TASKS_PER_WORKER

    def begin(self, task: Task, timeout: float) -> None:
        self.task, self.deadline = task, time.monotonic() + timeout
        self.tasks_left -= 1
        self.connection.send(task)

    def collect(self) -> list[Run] | None:
        """The task's runs, or None while it is still within its time."""
        if self.connection.poll():
            with contextlib.suppress(EOFError, ConnectionError):
                return self.connection.recv()
            status = "CRASHED"
        elif time.monotonic() < self.deadline:
            return None
        else:
            status = "TIMED_OUT"
        self.tasks_left = 0
        return abandoned(self.task, status)

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.connection.close()


def perform_all(tasks: Iterable[Task], jobs: int, timeout: float) -> Iterator[list[Run]]:
    """Each task's runs as it ends, from `jobs` processes that get `timeout` seconds a task."""
    waiting, busy, idle = deque(tasks), [], []
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                busy.append(idle.pop() if idle else _Worker())
                busy[-1].begin(waiting.popleft(), timeout)
            wait([worker.connection for worker in busy], timeout=1)
            for worker in list(busy):
                if (runs := worker.collect()) is not None:
                    busy.remove(worker)
                    if worker.tasks_left:
                        idle.append(worker)
                    else:
                        worker.stop()
                    yield runs
    finally:
        for worker in busy + idle:
            worker.stop()

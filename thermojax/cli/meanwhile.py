"""Work for a second thread. Python is free while a compiled program runs, and can do it then."""

import contextvars
import importlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


@contextmanager
def meanwhile(task: Callable[[], T]) -> Iterator[Future[T]]:
    """Run `task` during the block, which waits for it. Only `result()` raises the task's errors."""
    with ThreadPoolExecutor(1) as thread:
        yield thread.submit(contextvars.copy_context().run, task)


@contextmanager
def importing_meanwhile(*modules: str) -> Iterator[Callable[[object], dict]]:
    """A `monitor` that begins to import these at the first report, when compiling is over.

    An import that fails here will raise its error where the module is used.
    """
    waiting = list(modules)

    def monitor(_: object) -> dict:
        while waiting:
            thread.submit(importlib.import_module, waiting.pop())
        return {}

    with ThreadPoolExecutor(1) as thread:
        yield monitor

"""Progress on stderr, for whatever turns out to take more than a moment.

Nothing is shown unless a caller, such as the command, has asked for it with `shown`.
"""

import sys
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm.auto import tqdm

T = TypeVar("T")
R = TypeVar("R")
PATIENCE = 2.0  # seconds before anything is shown
PATIENCE_OF_A_LOG = 10.0  # a file keeps every update, so it gets fewer of them
_wanted = ContextVar("progress", default=False)


@contextmanager
def shown(wanted: bool = True) -> Iterator[None]:
    """Show progress within this block, if that is `wanted`."""
    before = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(before)


def counted(function: Callable[[T], R], items: Collection[T], label: str) -> list[R]:
    """`function` of each item, with a bar for how many are done."""
    if len(items) == 1:
        with waiting(label):
            return list(map(function, items))
    with tqdm(items, desc=label, delay=PATIENCE, disable=not _wanted.get()) as bar:
        return list(map(function, bar))


@contextmanager
def waiting(label: str) -> Iterator[None]:
    """A running clock, for one long call that cannot say how far it has got."""
    if not _wanted.get():
        yield
        return
    interval = PATIENCE if sys.stderr.isatty() else PATIENCE_OF_A_LOG
    finished = threading.Event()
    with tqdm(desc=label, bar_format="{desc}: {elapsed}", delay=interval / 2, miniters=0) as clock:

        def tick() -> None:
            while not finished.wait(interval):
                clock.update(0)

        ticking = threading.Thread(target=tick, daemon=True)
        ticking.start()
        try:
            yield
        finally:
            finished.set()
            ticking.join()

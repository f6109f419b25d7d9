"""How each answer begins, which is all that tells one kind of `Computer` from another.

A start is a value that knows what data its computer takes, how it runs, and what its work counts.
To add a kind, subclass `Start`, and list it in `STARTS` if a name is all that it needs.
"""

from typing import Any

from thermojax.computers.starts.base import Start
from thermojax.computers.starts.equilibrated import Thermal, Uncoupled
from thermojax.computers.starts.listening import Listening
from thermojax.computers.starts.never_reset import NeverReset
from thermojax.physics.running.stream import Fade, checked_fade

__all__ = ["STARTS", "Listening", "NeverReset", "Start", "Thermal", "Uncoupled", "named", "of"]

STARTS = {start.name: start for start in (Start(), Uncoupled(), Thermal(), NeverReset())}


def named(name: str) -> Start:
    """The start of this name. A stream switches its input at once."""
    if name not in STARTS:
        raise ValueError(f"unknown start {name!r}: choose from {', '.join(STARTS)}")
    return STARTS[name]


def of(reset: str, fade: Fade | None, listening: Listening | None = None) -> Start:
    """The one start that a `Computer`'s three arguments describe."""
    if reset == NeverReset.name:
        raise ValueError("a stream is never reset: give it a fade instead of reset='stream'")
    start = named(reset)
    if listening is not None:
        if fade is not None or reset != "zero":
            raise ValueError("a computer that listens starts at its rest, and has no other start")
        return listening
    if fade is None:
        return start
    if reset != "zero":
        raise ValueError(f"a stream is never reset, so cannot have a fade and the reset {reset}")
    return NeverReset(checked_fade(fade))


def as_arguments(start: Start) -> dict[str, Any]:
    """The three arguments of `Computer` that describe this start: the inverse of `of`."""
    return {"reset": start.reset, "fade": start.fade, "listening": start.listening}

"""When a computer is read, and the time step that gets it there."""

import math
from dataclasses import dataclass

import jax


@jax.tree_util.register_static
@dataclass(frozen=True)
class Clock:
    """The observation time `duration` and the step `dt`. Static under `jit`.

    >>> Clock(duration=0.3, dt=0.1).steps
    3
    """

    duration: float = 0.2
    dt: float = 1e-3

    def __post_init__(self) -> None:
        for name in ("duration", "dt"):
            value = float(getattr(self, name))
            if not 0 < value < math.inf:
                raise ValueError(f"the clock's {name} must be positive and finite, not {value}")
            object.__setattr__(self, name, value)
        self._count(self.duration, "duration")

    @classmethod
    def about(cls, duration: float, dt: float) -> "Clock":
        """A clock of this duration, whose step is `dt` or else the next shorter one that fits."""
        whole, step = cls(duration, duration), cls(dt, dt).dt
        steps = math.ceil(whole.duration / step * (1 - _TOLERANCE))
        fits = math.isclose(steps * step, whole.duration, rel_tol=_TOLERANCE)
        return cls(duration, step if fits else duration / steps)

    @property
    def steps(self) -> int:
        """The number of steps, K."""
        return self._count(self.duration, "duration")

    def step_at(self, time: float) -> int:
        """The index k with k·dt = `time`."""
        if not 0 <= time <= self.duration * (1 + _TOLERANCE):
            raise ValueError(f"time {time:g} is outside the run, which lasts {self.duration:g}")
        return self._count(time, "time")

    def _count(self, time: float, name: str) -> int:
        steps = round(time / self.dt)
        if not math.isclose(steps * self.dt, time, rel_tol=_TOLERANCE):
            raise ValueError(
                f"{name} {time:g} is not a multiple of dt = {self.dt:g} "
                f"(it is {time / self.dt:.7g} steps)"
            )
        return steps


_TOLERANCE = 2e-7  # forgives times that were once float32

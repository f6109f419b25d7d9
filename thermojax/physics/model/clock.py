"""When a computer is read, and the time step that gets it there."""

import math
from dataclasses import dataclass

import jax
import numpy as np


@jax.tree_util.register_static
@dataclass(frozen=True)
class Clock:
    """How long a run lasts, and its time step. Static under `jit`.

    Time is in the unit that the mobility sets. A run takes K = duration / dt steps.

    Attributes:
        duration: The observation time, at which the computer is read. By default 0.2.
        dt: The step Δt. By default 0.001.

    Raises:
        ValueError: If either is not positive and finite, or the duration is not a whole number of
            steps. `Clock.about` finds a step that fits.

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
        self._count(np.array([self.duration]), "duration")

    @classmethod
    def about(cls, duration: float, dt: float) -> "Clock":
        """A clock of this duration, whose step is `dt` or else the next shorter one that fits.

        Args:
            duration: The observation time, which is kept exactly.
            dt: The longest step to allow.

        Returns:
            A `Clock` with a whole number of steps.

        Raises:
            ValueError: If either is not positive and finite.
        """
        whole, step = cls(duration, duration), cls(dt, dt).dt
        steps = math.ceil(whole.duration / step * (1 - _TOLERANCE))
        fits = math.isclose(steps * step, whole.duration, rel_tol=_TOLERANCE)
        return cls(duration, step if fits else duration / steps)

    @property
    def steps(self) -> int:
        """The number of steps, K."""
        return round(self.duration / self.dt)

    def step_at(self, time: float) -> int:
        """The index k with k·dt = `time`, which is that time's place in a full path.

        Args:
            time: A multiple of `dt`, from 0 to `duration`.

        Returns:
            An integer from 0 to K.

        Raises:
            ValueError: If the time is outside the run, or is not a multiple of `dt`.
        """
        return int(self.steps_at(np.array([time], float))[0])

    def steps_at(self, times: np.ndarray) -> np.ndarray:
        """The index k with k·dt = t, for each of many times t.

        Args:
            times: A NumPy array `(T,)` of multiples of `dt`, from 0 to `duration`.

        Returns:
            Integers `(T,)` from 0 to K.

        Raises:
            ValueError: If a time is outside the run, or is not a multiple of `dt`.
        """
        if len(bad := times[~((times >= 0) & (times <= self.duration * (1 + _TOLERANCE)))]):
            raise ValueError(f"time {bad[0]:g} is outside the run, which lasts {self.duration:g}")
        return self._count(times, "time").clip(max=self.steps)

    def half_steps(self) -> np.ndarray:
        """The times at which a step starts, is half done, or ends.

        Returns:
            A NumPy array `(2K + 1,)` of 0, dt/2, dt and so on, up to `duration`.
        """
        return np.append(np.arange(2 * self.steps) * (self.dt / 2), self.duration)

    def _count(self, times: np.ndarray, name: str) -> np.ndarray:
        steps = np.rint(times / self.dt)
        if len(bad := times[np.abs(steps * self.dt - times) > _TOLERANCE * times]):
            raise ValueError(
                f"{name} {bad[0]:g} is not a multiple of dt = {self.dt:g} "
                f"(it is {bad[0] / self.dt:.7g} steps)"
            )
        return steps.astype(int)


_TOLERANCE = 2e-7  # forgives times that were once float32

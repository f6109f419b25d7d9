"""The landscapes that a run passes through.

A run of K steps has K + 2 *frames*: the landscape at t = 0, at the middle of each step, and at the
end. Switching from one frame to the next while the units stand still is work. Moving within a
frame is heat. So the first law holds exactly, the scheme reads the same backwards, and a constant
run is the case in which switching changes nothing and costs no arithmetic.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from thermojax.physics.model import Clock, Landscape
from thermojax.physics.model.curves import curves_in


class Frames:
    """A `course`, which is a landscape whose parts may be curves, read by the step.

    Attributes:
        driven: Whether anything changes with time.
    """

    def __init__(self, course: Landscape, clock: Clock) -> None:
        self.course, self.driven = course, bool(curves_in(course))
        self._clock = clock

    def after(self, steps: Array | int) -> Landscape:
        """At the time when so many steps are over."""
        return self._at(2 * steps)

    def during(self, step: Array | int) -> Landscape:
        """The frame of a step, counted from 0. Beyond the last step comes the end."""
        return self._at(jnp.minimum(2 * step + 1, 2 * self._clock.steps))

    def _at(self, half_steps: Array | int) -> Landscape:
        if not self.driven:
            return self.course
        return self.course.at(jnp.asarray(self._clock.half_steps())[half_steps])


def frame_times(clock: Clock) -> np.ndarray:
    return np.r_[0, clock.half_steps()[1::2], clock.duration]

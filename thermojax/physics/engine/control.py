"""Feedback: a controller measures the state, and sets the inputs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int

from thermojax.physics.engine import noise
from thermojax.physics.model import Clock, Landscape
from thermojax.plumbing.parallel import vary_like
from thermojax.plumbing.shapes import Batch, Seeds, States
from thermojax.plumbing.trees import STATIC

_KEYS_BLOCK = -6  # the `noise.words` block for the controller's keys. No thermal noise uses it


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Feedback:
    """What `protocols.feedback` returns."""

    controller: Partial
    inputs: Array
    times: tuple[float, ...] = field(metadata=STATIC)

    def steps(self, clock: Clock) -> Int[np.ndarray, " times"]:
        """How many steps are over at each measurement."""
        steps = clock.steps_at(np.array(self.times))
        if steps[-1] == clock.steps:
            raise ValueError(f"a measurement at the very end, t = {clock.duration:g}, is too late")
        if np.any(np.diff(steps) == 0):
            raise ValueError(f"two measurements fall within one step of dt = {clock.dt:g}")
        return steps


class Setting(NamedTuple):
    """The controller's part of a run's state."""

    inputs: Float[Array, "batch inputs"]
    taken: Int[Array, ""]  # how many measurements have been made
    history: Float[Array, "times batch inputs"]
    faulty: Bool[Array, " batch"]  # whether it has set non-finite inputs from a finite state


class Control:
    """A `Feedback` at work in one run.

    Attributes:
        course_for: The run's arranged landscape, given its inputs.
    """

    def __init__(
        self,
        feedback: Feedback,
        course_for: Callable[[Array], Landscape],
        seeds: Seeds,
        clock: Clock,
    ) -> None:
        self.course_for, self._feedback = course_for, feedback
        self._steps = np.r_[feedback.steps(clock), -1].astype(np.int32)  # −1 is never due
        words = jnp.concatenate(noise.words(seeds, _KEYS_BLOCK, 1), axis=1)
        self._keys = jax.random.wrap_key_data(words, impl="threefry2x32")

    def first_setting(self, like: States) -> Setting:
        dtype = like.dtype
        given = jnp.atleast_2d(jnp.asarray(self._feedback.inputs, dtype))
        inputs = jnp.broadcast_to(given, (len(self._keys), given.shape[1]))
        history = jnp.zeros((len(self._feedback.times), *inputs.shape), dtype)
        inputs, history, faulty = vary_like((inputs, history, jnp.zeros(len(inputs), bool)), like)
        return Setting(inputs, jnp.int32(0), history, faulty)

    def is_due(self, setting: Setting, step: Array) -> Array:
        return jnp.asarray(self._steps)[setting.taken] == step

    def decide(self, setting: Setting, x: Batch) -> Float[Array, "batch inputs"]:
        """Each row's new inputs."""
        t = jnp.asarray(self._feedback.times, x.dtype)[setting.taken]

        def one(key: Array, x: Array, inputs: Array) -> Array:
            key = jax.random.fold_in(key, setting.taken)
            return jnp.asarray(self._feedback.controller(key, t, x, inputs), inputs.dtype)

        return jax.vmap(one)(self._keys, x, setting.inputs)

    def noted(self, setting: Setting, inputs: Array, measured: Array, faulty: Array) -> Setting:
        taken = setting.taken + measured.astype(jnp.int32)
        latest = jnp.maximum(taken - 1, 0)
        history = lax.dynamic_update_index_in_dim(setting.history, inputs, latest, axis=0)
        return Setting(inputs, taken, history, setting.faulty | faulty)

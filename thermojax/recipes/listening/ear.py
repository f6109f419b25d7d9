"""The ear: a filter bank of resonators, made of quartic units. Time is in samples.

A bias holds each at x₀, where its stiffness is k = U″(x₀), and its mass tunes it. Ringing with
the variance σ² pulls its mean down by σ²/x₀, so the potential itself is the rectifier.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from thermojax.data import signals
from thermojax.physics.model import Clock, Params, Physics
from thermojax.physics.model.bonds import Bonds
from thermojax.physics.running.listen import listen
from thermojax.recipes.listening.units import holding_bias, stiffness

STEPS = 8  # integration steps for each sample, which loud, high frequencies need
RING_DOWN = 4  # frames after a recording, by which the bass has died away
_LOWEST, _HIGHEST = 1.6, 0.45  # in cycles a frame, and cycles a sample
_MEL_CORNER = 7.0  # in cycles a frame: the spacing is even below it, and geometric above
_RANGE = 20  # the largest ratio of the loudest ringing to the typical
_RINGING = 0.105  # the typical σ/x₀. Louder resonators go out of tune, and quieter ones say little


class Ear(NamedTuple):
    """The filter bank: for each resonator, the logs of its mass, friction and input gain over k."""

    mass: Float[Array, " resonators"]
    friction: Float[Array, " resonators"]
    gain: Float[Array, " resonators"]

    @classmethod
    def suiting(cls, sample: signals.Recordings, count: int, frame: int, quality: float) -> "Ear":
        """`count` mel-spaced resonators a channel, with gains that make all ring equally loudly."""
        corner = _MEL_CORNER / frame
        low, high = _LOWEST / frame + corner, _HIGHEST + corner
        omega = 2 * np.pi * (np.geomspace(low, high, count) - corner)
        size = 2 * sample.shape[1]
        power = np.abs(np.fft.rfft(np.nan_to_num(sample), size, axis=1)) ** 2
        cycles = np.fft.rfftfreq(size)[:, None]
        ratio = 2 * np.pi * cycles / omega
        response = np.sinc(cycles) ** 4 / ((1 - ratio**2) ** 2 + (ratio / quality) ** 2)
        variance = power.swapaxes(1, 2) @ response * 2 / size / np.median(signals.lengths(sample))
        # A band that is seldom or never loud must not be made so sensitive that a sound breaks it.
        sizes = np.sqrt(variance)
        floor = (
            np.maximum(sizes.max(axis=0), sizes.mean(axis=0).max(axis=1, keepdims=True)) / _RANGE
        )
        loudness = np.maximum(sizes.mean(axis=0), floor).ravel()
        omega, gain = np.tile(omega, sample.shape[2]), 1 / np.where(loudness > 0, loudness, 1)
        return cls(*jnp.log(jnp.asarray([omega**-2, 1 / (quality * omega), gain], jnp.float32)))

    @classmethod
    def of(
        cls, mass: PyTree, friction: PyTree, wires: PyTree, height: float, units: Physics
    ) -> "Ear":
        """Invert `built`, given each resonator's mass, friction and one input coupling."""
        parts = np.array([mass, friction, wires / (_RINGING * height)], np.float32)
        return cls(*jnp.log(parts / stiffness(units, height)))

    def built(self, height: PyTree, channels: int, units: Physics) -> tuple[PyTree, Physics]:
        """The parameters and physics of the uncoupled resonators, held at x₀ = `height`."""
        count, k = len(self.mass), stiffness(units, height)
        wires = np.repeat(np.eye(channels, dtype=np.float32), count // channels, axis=1)
        fed = wires * (k * _RINGING * height * jnp.exp(self.gain))[None]
        biases = holding_bias(units, jnp.full(count, height, jnp.float32))
        physics = replace(units, mass=k * jnp.exp(self.mass), mobility=jnp.exp(-self.friction) / k)
        return Params(fed, Bonds(np.zeros((0, 2), int), jnp.zeros(0)), biases), physics

    def hear(
        self, height: PyTree, inputs: PyTree, frame: int, units: Physics = Physics()
    ) -> tuple[Array, Array]:
        """Drive the resonators with the recordings, at zero temperature.

        It returns each frame's shift of their mean positions, over x₀, and each recording's work.
        """
        params, physics = self.built(height, inputs.shape[2], units)
        run = listen(
            jax.random.key(0),
            params,
            inputs,
            x0=height,
            period=frame,
            tail=RING_DOWN * frame,
            physics=replace(physics, kT=0.0, injected_kT=None),
            clock=Clock(frame, 1 / STEPS),
            save="means",
            noise="two-point",
        )
        return run.path / height - 1, run.work

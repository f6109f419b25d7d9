"""The time course of a computer's response to one recording."""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from thermojax.computers.computer import Computer
from thermojax.computers.starts import Listening
from thermojax.figures.style import BLUE, GREY, RED, canvas, literal
from thermojax.physics.model import Landscape
from thermojax.plumbing.shapes import Key

_RINGS, _MOST_SHOWN = 3.0, 8  # the least quality factor of a resonator; how many are drawn


def hearing(
    start: Listening, key: Key, computer: Computer, recording: ArrayLike, label: int | None
) -> Figure:
    """The signal, some of the resonators if there are any, and the outputs."""
    physics, rate = computer.physics, computer.schema.rate
    u, path = computer.inputs(recording), np.asarray(computer.run(key, recording, save="path").path)
    sample = computer.clock.duration / start.period
    times = (np.arange(1 - len(path), 1) * computer.clock.dt / sample + len(u) + start.tail) - 1
    times, rest = times / (rate or 1), np.asarray(start.rest)
    mass = np.asarray(0.0 if physics.mass is None else physics.mass)
    silent = Landscape.of(computer.params, jnp.zeros(u.shape[-1]), physics)
    stiffness = np.abs(silent.curvature(jnp.asarray(rest)))
    ringing = np.flatnonzero(np.sqrt(stiffness * mass) * physics.mobility > _RINGS)
    ringing = ringing[np.abs(rest[ringing]) >= np.abs(rest).max() / 2]
    shown = ringing[:: -(-len(ringing) // _MOST_SHOWN) or 1]
    names = computer.schema.class_names or computer.schema.target_names or range(computer.outputs)
    outputs, heights = path[:, -computer.outputs :], (1, 2.6, 1.8) if len(shown) else (1, 1.8)
    with canvas(6, sum(heights), len(heights), 1, sharex=True, height_ratios=heights) as drawn:
        figure, (wave, *ear, ax) = drawn
        wave.plot(np.arange(len(u)) / (rate or 1), u, lw=0.5, color="black")
        wave.set(ylabel="input", yticks=[])
        for each in ear:
            swings = path[:, shown] - rest[shown]
            each.plot(times, swings / np.abs(swings).max() + np.arange(len(shown)), BLUE, lw=0.3)
            cycles = np.sqrt(stiffness / np.where(mass > 0, mass, 1))[shown] * sample / (2 * np.pi)
            each.set_yticks(range(len(shown)), [f"{f * (rate or 1):.4g}" for f in cycles])
            each.set_ylabel(f"resonators ({'Hz' if rate else 'cycles a sample'})")
        answer = int(outputs[-1].argmax())
        ax.plot(times, outputs, color=GREY, lw=0.7)
        for unit in {answer, answer if label is None else int(label)}:
            colour = BLUE if label in (None, unit) else RED
            ax.plot(times, outputs[:, unit], colour, label=f"output {literal(str(names[unit]))}")
        ax.set(xlabel=f"time ({'s' if rate else 'samples'})", ylabel="outputs $x_i$")
        ax.legend(loc="upper left")
        figure.align_ylabels()
    return figure

"""Finding an unknown device's own scales of force and of motion, by pushing on its outputs.

Pushes come from a ladder whose rungs are the powers of two, so no unit of force is assumed.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from thermojax.physics.model.potential import Params
from thermojax.training.device.instrument import BlewUp, Instrument

_VISIBLE = 10  # standard errors, below which a response says nothing of its shape
_KNEE = 0.55  # of d log(response) / d log(push): 1 for a spring, 1/3 for a quartic wall
_CLEAR = 4  # deviations of the noise: how far outputs must move to be read with ease
_ECHOES = 64  # trial pushes in the test of whether one run affects the next
_RUNGS, _STRAIGHT_RUNGS = 64, 12  # how far to look for any response, and then for a knee


class Scales(NamedTuple):
    """What a device was seen to do.

    Attributes:
        force: The push that moves the outputs as far as they vary between inputs. On a blank
            device, the push at which their response bends. It always moves them clear of the noise.
        motion: How far from zero the outputs are under that push, as a root mean square.
        blank: Whether the inputs move the outputs less than the noise does.
        linear: Whether a blank device's response never bent.
        remembers: Whether a blank device, once wired, is moved by an earlier run's push.
    """

    force: float
    motion: float
    blank: bool
    linear: bool
    remembers: bool = False


def survey(device: Instrument, params: Params, inputs: np.ndarray, reach: float) -> Scales:
    """Run each of `inputs` twice for each push. A linear device is scaled to move by `reach`."""

    def twice(push: np.ndarray) -> list[np.ndarray]:
        both = device(params, np.vstack([inputs] * 2), np.vstack([push, -push]), moving=False)
        return np.split(both[:, -device.outputs :], 2)

    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(inputs), device.outputs))
    first, second = twice(0 * signs)
    noise, spread = np.sqrt([np.mean((first - second) ** 2) / 2, first.var(axis=0).mean()])
    faint = _VISIBLE * noise / math.sqrt(2 * signs.size) + 1e-5 * np.abs(first).max()

    @functools.cache
    def response(rung: int) -> float:
        """Zero if it is too faint to see, and infinite if the push blows the device up."""
        try:
            up, down = twice(2.0**rung * signs)
        except BlewUp:
            twice(0 * signs)  # raises if the push is not to blame
            return math.inf
        if (moved := float(np.mean(signs * (down - up)) / 2)) < -2 * faint:
            raise device.error(
                "moves its outputs the wrong way: a push adds to their biases, and a positive "
                "bias pushes a unit towards negative x"
            )
        return moved if moved > faint else 0.0

    rung = 0
    while not 0 < response(rung) < math.inf:
        rung += 3 if response(rung) == 0 else -4
        if abs(rung) > _RUNGS or device.runs > _RUNGS * len(inputs):
            seen = "ignores every push" if first.any() else "returned nothing but zeros"
            raise device.error(f"{seen}: each row of `push` must be added to the outputs' biases")
    blank = bool(spread**2 <= 2 * noise**2 + faint**2)
    clear = _climb(response, rung, _CLEAR * noise if blank else max(spread, _CLEAR * noise), 0)
    knee = _climb(response, rung, math.inf, _KNEE) if blank else None
    force, motion = _at(response, max((h for h in (clear, knee) if h is not None), default=rung))
    if linear := blank and knee is None:
        force, motion = np.array([force, motion]) * max(reach / motion, 1)
    return Scales(float(force), math.hypot(motion, np.sqrt(np.mean(first**2))), blank, linear)


def remembers(device: Instrument, params: Params, inputs: np.ndarray, force: float) -> bool:
    """Whether a push is felt in the next row, or in the same row of the next call."""
    rows, rng, echoes = np.vstack([inputs] * 2), np.random.default_rng(0), []

    def after(signs: np.ndarray) -> np.ndarray:
        push = np.zeros((len(rows), device.outputs))
        push[::2] = force * signs
        return np.stack([device(params, rows, push)[1::2], device(params, rows)[::2]])

    for _ in range(-(-_ECHOES // len(inputs))):
        signs = rng.choice([-1.0, 1.0], (len(inputs), device.outputs))
        echoes.append(
            np.mean((after(-signs) - after(signs))[..., -device.outputs :] * signs[None], 2)
        )
    echo = np.hstack(echoes)
    return bool(np.any(echo.mean(axis=1) > _CLEAR * echo.std(axis=1) / math.sqrt(echo.shape[1])))


def _climb(response: Callable[[int], float], rung: int, far: float, knee: float) -> float | None:
    """The height on the ladder at which the response first bends, or reaches `far`."""

    def excess(rung: int) -> float:
        """Positive once either has happened."""
        here, below = response(rung), response(rung - 1)
        slope = math.log2(here / below) if 0 < below < math.inf and here else 1
        return max(knee - slope, math.log2(max(here / far, 0.5)))

    while rung > -_RUNGS and excess(rung) > 0:
        rung -= 1
    for low in range(rung, rung + _STRAIGHT_RUNGS):
        if response(low + 1) == math.inf:
            break
        if (over := excess(low + 1)) > 0:
            return low + 1 - over / (over - min(excess(low), 0))
    return None


def _at(response: Callable[[int], float], height: float) -> tuple[float, float]:
    """The push and the response, between two rungs."""
    low, high = math.floor(height), math.ceil(height)
    return 2.0**height, float(np.interp(height, [low, high], [response(low), response(high)]))

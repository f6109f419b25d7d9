"""Finding out why trajectories came back as NaN."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, PyTree

from thermojax.physics.engine.stability import DivergenceError
from thermojax.physics.model.clock import Clock
from thermojax.physics.trees import is_concrete

_MOST_UNIT_STEPS = 5e9  # that a diagnosis may spend on one try


def failed_rows(heat: Array) -> Bool[np.ndarray, "..."] | None:
    """Which trajectories diverged, if any did and that can be seen."""
    if is_concrete(heat) and heat.is_fully_addressable | heat.is_fully_replicated:
        failed = np.isnan(heat)
        return np.asarray(failed) if failed.any() else None
    return None


def diagnose(
    failed: Bool[np.ndarray, "..."],
    arguments: Mapping[str, PyTree],
    clock: Clock,
    width: int,
    diverges: Callable[[Clock], Array],
) -> Exception:
    """The error to raise: a bad argument, or else a step that works, found by trying shorter ones.

    `diverges` reruns trajectories on a clock, at a cost of `width` unit-steps for each step.
    """
    for name, tree in arguments.items():
        for value in jax.tree.leaves(tree):
            if len(bad := np.argwhere(~np.isfinite(np.atleast_1d(value)))):
                return ValueError(f"{name} holds NaN or infinity, first at index {bad[0].tolist()}")
    what = f"{failed.sum()} of {failed.size} trajectories diverged at dt = {clock.dt:g}"
    for divisor in (2, 5, 10, 20, 50, 100, 1_000, 10_000):
        finer = Clock(clock.duration, clock.dt / divisor)
        if divisor > 10 and finer.steps * max(width, 500) > _MOST_UNIT_STEPS:
            break
        if not np.any(np.asarray(diverges(finer))):
            return DivergenceError(
                f"{what}: the step is too long for forces this stiff (μ·dt·V″ must stay below 2); "
                f"use dt = {finer.dt / 2:.8g}, half the longest step found to be stable"
            )
    return DivergenceError(
        f"{what} and at every shorter step tried: the potential is unbounded or undefined where "
        "they went, or the inputs or couplings are far too large"
    )

"""Outside `jit`, a result's status becomes an error that names the cause, or a warning."""

import warnings
from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from thermojax.physics.engine.faults import DivergenceError, Doubt, Failure
from thermojax.physics.engine.results import Result
from thermojax.physics.model import Clock
from thermojax.plumbing.trees import is_concrete, is_float

_MOST_UNIT_STEPS = 5e9  # the most units × steps that one trial of a shorter step may take
UNCONFINED = "there is no thermal equilibrium: the potential does not confine every unit"
UNBOUNDED = "the potential is unbounded from below, or too flat to confine every unit"
NO_EQUILIBRIUM = (
    "coupled units in baths of unequal kT have no thermal equilibrium, and those of a general "
    "energy count as coupled: run them until they are "
    "steady, and give that run's final state as x0, or use `equilibrium.average`"
)
_WARNINGS = {
    Doubt.NOT_IN_EQUILIBRIUM: (
        "cannot tell that the thermal draws are in equilibrium: independent searches stayed in "
        "different valleys, or were still moving. `equilibrium.sample` can take more `sweeps`"
    ),
    Doubt.COARSE_BATH_HEAT: (
        "the steps are too long to tell which bath took the heat, so bath_heat and entropy may be "
        "far off, though the states and the whole heat are exact: keep μ·dt·V″ below 0.1"
    ),
    Doubt.SHORT_RUN: (
        "the run is too short for an error bar: it had not settled, or holds too few independent "
        "stretches. Lengthen the clock"
    ),
}


def can_be_seen(array: PyTree) -> bool:
    """Whether this process can read the array: it is neither traced nor partly on other hosts."""
    if isinstance(array, np.ndarray | np.generic):
        return True
    return is_concrete(array) and array.is_fully_addressable | array.is_fully_replicated


def warn_of(doubts: Array | np.ndarray) -> None:
    """Warn of each `Doubt` that is set, unless the array is traced.

    Doubts whose messages quote figures are not in `_WARNINGS`: the code that finds them warns.
    """
    if can_be_seen(doubts):
        found = Doubt(int(np.bitwise_or.reduce(np.asarray(doubts), axis=None)))
        for doubt, message in _WARNINGS.items():
            if doubt in found:
                warnings.warn(message, stacklevel=4)


def check_finite(arguments: Mapping[str, PyTree]) -> None:
    for name, tree in arguments.items():
        for value in filter(is_float, jax.tree.leaves(tree)):
            if len(bad := np.argwhere(~np.isfinite(np.atleast_1d(value)))):
                raise ValueError(f"{name} holds NaN or infinity, first at index {bad[0].tolist()}")


def checked(
    run: Result,
    arguments: Mapping[str, PyTree],
    clock: Clock,
    rerun: Callable[[Clock, np.ndarray], Result],
    explain: Callable[[], None] = lambda: None,
) -> Result:
    """`run`, with warnings of its doubts, unless it can be seen to have failed.

    The error names a bad argument, or whatever `explain` raises, or else a step that works.
    `rerun` tries another clock, for at least the rows that it is given.
    """
    if not can_be_seen(run.heat):
        return run
    codes, doubts = (np.asarray(vars(run)[name]).astype(int) for name in ("failure", "doubts"))
    if not codes.any():
        warn_of(doubts)
        return run
    check_finite(arguments)
    explain()
    if np.any(codes == Failure.NO_EQUILIBRIUM):
        raise ValueError(NO_EQUILIBRIUM)
    if np.any(codes == Failure.NO_FLOOR):
        raise DivergenceError(UNBOUNDED)
    if np.any(codes == Failure.NOT_FINITE):
        raise ValueError(
            "the energy or the force is not finite at the start: choose an x0 where both are"
        )
    rows, width = np.flatnonzero(codes), run.final.size
    what = f"{len(rows)} of {codes.size} trajectories diverged at dt = {clock.dt:g}"
    for divisor in (2, 5, 10, 20, 50, 100, 1_000, 10_000):
        finer = Clock(clock.duration, clock.dt / divisor)
        if divisor > 10 and finer.steps * max(width, 500) > _MOST_UNIT_STEPS:
            break
        again = rerun(finer, rows)
        if not np.any(np.asarray(again.diverged)):
            raise DivergenceError(
                f"{what}: the step is too long for forces this stiff (μ·dt·V″ must stay below 2, "
                "and a force that rotates needs less); "
                f"use dt = {finer.dt / 2:.8g}, half the longest step found to be stable"
            )
        width = again.final.size
    raise DivergenceError(
        f"{what} and at every shorter step tried: the potential is unbounded or undefined where "
        "they went, or the inputs or couplings are far too large"
    )

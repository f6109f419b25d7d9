"""The computer that a `SignalRecipe` begins with, and what of it a mask lets training change."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from thermojax.computers.computer import Computer, check_computer
from thermojax.computers.starts import Listening
from thermojax.data import Dataset
from thermojax.physics.model import Clock, Params, Physics
from thermojax.physics.model.couplings import as_matrix, is_sparse
from thermojax.physics.model.potential import require_network
from thermojax.recipes.blank import (
    ONLY_FOR_SIGNALS,
    is_blank,
    require_alike,
    untrained,
    usual_clock,
)
from thermojax.recipes.listening.network import Parts
from thermojax.recipes.settings import SignalRecipe
from thermojax.training.fitting.masks import full_mask

USUAL_HEIGHT = 16.0  # a resonator's resting position x₀ if there is no budget, in thermal lengths


def blank(
    dataset: Dataset, recipe: SignalRecipe, physics: Physics, clock: Clock | None
) -> Computer:
    return untrained(dataset, recipe.hidden, physics=physics, clock=clock or Clock())


def planned(dataset: Dataset, recipe: SignalRecipe, start: Computer) -> Computer:
    """The start, checked. If it is untrained, the resonators are put before its slow units."""
    check_computer(start)
    if not dataset.schema.signal:
        raise ValueError(ONLY_FOR_SIGNALS)
    start.start.require("listening", by="a SignalRecipe")
    require_network(start.physics, "a SignalRecipe")
    require_alike(start.physics, "a SignalRecipe", but=("mobility", "mass"))
    resonators, is_new = recipe.resonators * start.schema.inputs, is_blank(start)
    if resonators and (start.physics.potential or not np.all(start.physics.j4)):
        raise ValueError("resonators need the polynomial potential, with j4 > 0: give resonators=0")
    if is_new:
        _check_new(start)
    hidden = start.units - start.outputs - resonators_in(start, recipe)
    if hidden < 1 or recipe.hidden not in (hidden, SignalRecipe.hidden):
        raise ValueError(
            f"the recipe has hidden={recipe.hidden} and {resonators} resonators, which {start} "
            "does not: take default_recipe(dataset, start=start)"
        )
    if resonators_in(start, recipe) == resonators:
        return start
    if any(map(is_sparse, start.params)):
        raise ValueError("a topology has no place for resonators: give a mask, or resonators=0")
    rest = (USUAL_HEIGHT,) * resonators + (0.0,) * start.units
    params = Params.zeros(start.schema.inputs, len(rest))
    return replace(start, params=params, listening=Listening(rest))


def resonators_in(start: Computer, recipe: SignalRecipe) -> int:
    """How many of the start's units are resonators. An `untrained` computer has none yet."""
    has_ear = not is_blank(start) or any(start.start.positions() or ())
    return recipe.resonators * start.schema.inputs * has_ear


def _check_new(start: Computer) -> None:
    if start.physics.mass is not None or np.ndim(start.physics.mobility):
        raise ValueError("training chooses each mass and mobility of a computer that listens")
    if start.clock not in (Clock(), usual_clock(start.physics, start.units)):
        raise ValueError("a computer that listens gets its clock from the signals: leave it out")


def dense(computer: Computer, params: PyTree) -> Params:
    """Parameters of the computer's shape, or a mask of them, as matrices."""
    units, channels = computer.units, computer.schema.inputs
    w, j, b = params
    return Params(
        as_matrix(w, (channels, units), mutual=False),
        as_matrix(j, (units, units), mutual=True),
        jnp.asarray(b),
    )


def slow_parts(params: Params, resonators: int, direct: bool) -> Parts:
    """The slow units' share of dense parameters, or of a mask. Only `direct` signals feed them."""
    w, j, b = map(np.asarray, params)
    among = j[resonators:, resonators:]
    fed = w[: len(w) * direct, resonators:]
    return Parts(j[:resonators, resonators:], fed, among + among.T, b[resonators:])


def free_parts(
    computer: Computer, mask: PyTree, resonators: int, direct: bool
) -> tuple[Parts | None, bool]:
    """Which slow parameters the mask and the graph leave free, and whether the resonators are."""
    if mask is None and not any(map(is_sparse, computer.params)):
        return None, True
    free = dense(computer, full_mask(computer.params, mask))
    channels = computer.schema.inputs
    is_wired = np.repeat(np.eye(channels, dtype=bool), resonators // channels, axis=1)
    wires = np.asarray(free.input_couplings)[:, :resonators][is_wired]
    all_alike = wires.all() or not (wires.any() or is_blank(computer))
    if not (all_alike and free.biases[:resonators].all()):
        raise ValueError(
            f"a mask must leave the biases of the first {resonators} units, the resonators, free. "
            "Their input couplings are all free, or in a trained computer all fixed"
        )
    parts = slow_parts(free, resonators, direct)
    return jax.tree.map(lambda each: each.astype(bool), parts), bool(wires.all())

"""Giving a computer the start and the wiring that a pathwise recipe chooses."""

import warnings
from dataclasses import replace

import jax
import numpy as np

from thermojax.computers.computer import Computer, with_start
from thermojax.computers.starts import NeverReset
from thermojax.physics.model import Clock, topology
from thermojax.physics.model.couplings import each_bond_once, is_sparse, listed
from thermojax.physics.model.potential import require_network
from thermojax.recipes.blank import is_blank, is_new_network, require_alike
from thermojax.recipes.settings import ComposedRecipe, Default, Stream, Wiring


def with_choices(computer: Computer, recipe: ComposedRecipe) -> Computer:
    """The computer with the recipe's start and wiring, or an error that says why it cannot be."""
    if recipe.wiring:
        computer = _wired(computer, recipe.wiring)
    if isinstance(recipe.start, Stream):
        return _streaming(computer, recipe.start)
    return computer if recipe.start is None else computer.starting(recipe.start)


def warn_of_idle_choices(computer: Computer, recipe: ComposedRecipe) -> None:
    """Warn of choices that will have no effect, as those for a new computer on a trained one."""
    is_new = is_new_network(computer)
    learns_wiring = bool(recipe.wiring and recipe.wiring.epochs)
    if learns_wiring and not is_new:
        warnings.warn(
            "the wiring's epochs are not used, since a trained computer keeps its graph",
            stacklevel=4,
        )
    rest = recipe.start.output_rest if isinstance(recipe.start, Stream) else 0
    rests_there = is_new and not learns_wiring and computer.readout is None
    if rest and not isinstance(rest, Default) and not rests_there:
        warnings.warn(
            "output_rest is not used: it is for a new classifier that does not learn its wiring",
            stacklevel=4,
        )


def _streaming(computer: Computer, stream: Stream) -> Computer:
    if not 0 <= stream.fade_end <= 1:
        raise ValueError(f"fade_end is a fraction of the period, so cannot be {stream.fade_end}")
    clock = computer.clock
    if stream.period is not None:
        clock = Clock.about(stream.period, clock.dt)
    fade = ((0.0, 0.0), (stream.fade_end, 1.0), (1.0, 1.0))
    if isinstance(stream.fade_end, Default):
        fade = computer.fade or fade  # type: ignore[assignment]
    return with_start(computer, computer.start.replaced_by(NeverReset(fade)), clock=clock)


def _wired(computer: Computer, wiring: Wiring) -> Computer:
    """A blank computer gets a funnel, unless it has its own graph and none is to be learned."""
    require_network(computer.physics, "a Wiring")
    if wiring.bonds < 2 or (wiring.layer_epochs and not wiring.epochs):
        raise ValueError(f"wiring needs 2 bonds or more, and epochs before layer_epochs: {wiring}")
    has_own_graph = is_sparse(computer.params.couplings) and not wiring.epochs
    if has_own_graph or not is_blank(computer):
        if (most := _most_bonds(computer)) > wiring.bonds:
            raise ValueError(
                f"this computer keeps its graph, with up to {most} bonds a unit or input, where "
                f"the recipe's wiring has {wiring.bonds}: start from nothing, or drop the wiring"
            )
        return computer
    if wiring.epochs:
        require_alike(computer.physics, "learned wiring")
    schema, layers = computer.schema, (*wiring.layers, computer.outputs)
    graph = topology.funnel(schema.image_shape or (schema.inputs,), layers, bonds=wiring.bonds)
    return replace(computer, params=topology.zeros(graph))


def _most_bonds(computer: Computer) -> int:
    """The most bonds that any unit or input has. A blank computer has all its graph allows."""
    couplings = computer.params[:2]
    w, j = jax.tree.map(np.ones_like, couplings) if is_blank(computer) else couplings
    fed, pairs = listed(w)[0], listed(each_bond_once(j))[0]
    ends = np.r_[fed[:, 1], pairs.ravel(), computer.units + fed[:, 0]]
    return int(np.bincount(ends, minlength=1).max())

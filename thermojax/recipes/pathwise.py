"""The pathwise recipe: a coarse clock for most of the way, then the computer's own."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree

from thermojax.computer import Computer
from thermojax.files import PathLike
from thermojax.physics.model.couplings import fan_in, is_sparse, values, with_values
from thermojax.physics.model.potential import Params, onsite_slope
from thermojax.plumbing.shapes import Key
from thermojax.recipes.blank import Examples, is_blank
from thermojax.recipes.course import Course, as_built
from thermojax.recipes.phases import Trained, finished
from thermojax.recipes.reduced import Reduction
from thermojax.recipes.resuming import began_in_format_1
from thermojax.recipes.settings import ComposedRecipe, PathwiseRecipe, Stream
from thermojax.recipes.wiring import learn_wiring
from thermojax.training import (
    CrossEntropy,
    Distil,
    InputNoise,
    KernelTeacher,
    Pathwise,
    Teacher,
    Transform,
    squared_error,
)
from thermojax.training.fitting import masks
from thermojax.training.fitting.optimizer import typical_length
from thermojax.training.objectives.coarse import coarsened
from thermojax.training.objectives.fade import better_fade
from thermojax.training.objectives.layered import Layered


def train_pathwise(
    key: Key,
    computer: Computer,
    teacher: Teacher | KernelTeacher | None,
    examples: Examples,
    given: PathwiseRecipe,
    *,
    checkpoints: PathLike | None = None,
    progress: bool = False,
    **options: PyTree,
) -> Trained:
    """See `train`."""
    recipe, reduction = given.choose(), Reduction(computer, checkpoints)
    reduced, (inputs, targets, dataset) = reduction.computer, reduction.examples(examples)
    starting, coarse_key, fine_key = jax.random.split(key, 3)
    own, data = _objective(reduced, recipe), (inputs, targets)
    if began_in_format_1(checkpoints):
        own = replace(own, heat_budget=recipe.heat_budget)
        recipe = replace(recipe, heat_budget=None)
    transform = _transform(recipe, teacher)
    course = Course(recipe, reduction, own, data, transform, checkpoints, progress, options)
    budget, rate = recipe.heat_budget, recipe.learning_rate

    if not is_blank(reduced):
        params = reduced.params
    elif (wiring := recipe.wiring) and wiring.epochs:
        if options.get("mask") is not None:
            raise ValueError("a mask cannot be kept by a recipe that learns its own wiring")
        layered = Layered.standing_for(starting, own, (*wiring.layers, reduced.outputs))
        params = learn_wiring(starting, layered, data, wiring, budget, course.shared)
        if wiring.layer_epochs:
            each, schedule = (
                jax.random.fold_in(starting, 1),
                (wiring.layer_epochs, wiring.layer_rate),
            )
            params = course.train("layers", each, params, layered, *schedule)
    else:
        guess = _first_guess(starting, reduced, inputs, recipe)
        params = masks.where(masks.full_mask(guess, options.get("mask")), guess, reduced.params)

    params = course.coarsely("pathwise", coarse_key, params, recipe.epochs, rate)
    shaping, refitting, landing = jax.random.split(jax.random.fold_in(fine_key, 1), 3)
    if isinstance(recipe.start, Stream) and recipe.start.shape_fade:
        price = recipe.heat_weight + (course.multiplier / budget if budget else 0)
        priced = replace(coarsened(own, recipe.coarse_steps, params), heat_weight=price)
        if fade := better_fade(shaping, priced, params, data, **course.shared("fade")):
            course.own = own = replace(own, fade=fade)
            params = course.coarsely("refit", refitting, params, recipe.epochs / 2, rate / 4)
    if recipe.fine_epochs:
        params = course.train("fine", fine_key, params, own, recipe.fine_epochs, rate / 10)
    params = reduction.restore(as_built(course.levels, course.land(landing, params)))
    computer = replace(computer, params=params, fade=own.fade)
    return Trained(finished(key, computer, dataset, "pathwise", given), course.history, teacher)


def _transform(recipe: PathwiseRecipe, teacher: Teacher | KernelTeacher | None) -> Transform | None:
    """All its numbers are leaves, so that another table needs no new compiled program."""
    if teacher is None:
        return recipe.augment
    labeller = teacher._with_scale_in_weights() if isinstance(teacher, Teacher) else teacher
    distil = Distil(labeller, recipe.teacher_weight, recipe.teacher_temperature)
    if isinstance(recipe.augment, InputNoise):
        return Partial(_in_turn, recipe.augment, distil)
    return replace(distil, augment=recipe.augment)


def _in_turn(first: Transform, second: Transform, key: Key, batch: PyTree) -> PyTree:
    return second(key, first(key, batch))


def _objective(computer: Computer, recipe: ComposedRecipe) -> Pathwise:
    """On the computer's own clock."""
    classes = CrossEntropy(computer.outputs, recipe.scale, recipe.margin)
    return Pathwise(
        squared_error if computer.readout else classes,
        computer.physics,
        computer.clock,
        recipe.heat_weight,
        noise="fast-gaussian" if recipe.start or recipe.wiring else "gaussian",
        fade=computer.fade,
        reset=computer.reset,
    )


def _first_guess(
    key: Key, computer: Computer, inputs: np.ndarray, recipe: ComposedRecipe
) -> Params:
    """Small random couplings that tell the hidden units apart."""
    w, j, b = computer.params
    noise = jax.random.normal(key, values(w).shape, b.dtype) / typical_length(inputs)
    if is_sparse(w) and is_sparse(j):
        # A gradient must cross several sparse layers to reach the inputs, so all start out active.
        noise *= 30 * math.sqrt(inputs.shape[1] / fan_in(w))
        j = with_values(
            j, 2 * jax.random.normal(jax.random.fold_in(key, 1), values(j).shape, b.dtype)
        )
    if isinstance(start := recipe.start, Stream) and computer.readout is None:
        rest = jnp.where(jnp.arange(len(b)) < len(b) - computer.outputs, 0, start.output_rest)
        b = -onsite_slope(computer.physics, rest.astype(b.dtype)).astype(b.dtype)
    return Params(with_values(w, noise), j, b)

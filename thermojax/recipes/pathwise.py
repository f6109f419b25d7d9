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
from thermojax.hardware import DeviceAware, Imperfections, fabricate
from thermojax.physics.engine.integrators import for_long_steps
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.couplings import fan_in, is_sparse, values, with_values
from thermojax.physics.model.potential import Params, onsite_slope
from thermojax.plumbing.shapes import Key
from thermojax.recipes.blank import Examples, is_blank
from thermojax.recipes.budget import MOST_CORRECTIONS, Budgeted, Landing
from thermojax.recipes.phases import Trained, cosine, finished, phase, sample_of, steps_for
from thermojax.recipes.reduced import Reduction, began_in_format_1
from thermojax.recipes.settings import PathwiseRecipe, SparseRecipe, StreamRecipe
from thermojax.recipes.wiring import learn_wiring
from thermojax.training import (
    CrossEntropy,
    Distil,
    InputNoise,
    KernelTeacher,
    Pathwise,
    Teacher,
    Transform,
    coupling_optimizer,
    fit,
    squared_error,
)
from thermojax.training.fitting import masks
from thermojax.training.fitting.optimizer import typical_length


def train_pathwise(
    key: Key,
    computer: Computer,
    teacher: Teacher | KernelTeacher | None,
    examples: Examples,
    recipe: PathwiseRecipe,
    *,
    checkpoints: PathLike | None = None,
    progress: bool = False,
    **options: PyTree,
) -> Trained:
    """See `train`."""
    reduction = Reduction(computer, checkpoints)
    reduced, (inputs, targets, dataset) = reduction.computer, reduction.examples(examples)
    starting, coarse_key, fine_key = jax.random.split(key, 3)
    flaws = recipe.imperfections and reduction.imperfections(recipe.imperfections)
    coarse, transform = _objective(reduced, recipe), _transform(recipe, teacher)
    history: list[dict[str, float]] = []

    def go_on(
        params: Params, name: str, key: Key, objective: Pathwise, epochs: float, rate: float
    ) -> Params:
        steps = steps_for(epochs, len(inputs), recipe.batch_size)
        optimizer = coupling_optimizer(
            cosine(rate, steps),
            inputs,
            coupling_rate=recipe.coupling_rate,
            weight_decay=recipe.weight_decay,
            image_shape=computer.schema.image_shape,
            blur=recipe.blur,
        )
        with reduction.fitting(options) as own_options:
            result = fit(
                key,
                params,
                DeviceAware(objective, flaws) if flaws else objective,
                optimizer,
                (inputs, targets),
                steps=steps,
                batch_size=recipe.batch_size,
                transform=transform,
                **phase(name, checkpoints, progress),
                **own_options,
            )
        before = history[-1]["step"] if history else 0
        history.extend({**report, "step": before + report["step"]} for report in result.history)
        return result.params

    def as_built(params: Params) -> Params:
        if not flaws:
            return params
        levels = Imperfections(bits=flaws.bits, coupling_range=flaws.coupling_range)
        return fabricate(key, levels, params).program(params)

    if not is_blank(reduced):
        params = reduced.params
    elif isinstance(recipe, SparseRecipe) and recipe.wiring_epochs:
        data, shared = (inputs, targets), (transform, checkpoints, progress)
        params = learn_wiring(starting, reduced, data, recipe, coarse.loss, *shared)
    else:
        guess = _first_guess(starting, reduced, inputs, recipe)
        params = masks.where(masks.full_mask(guess, options.get("mask")), guess, reduced.params)

    params = go_on(params, "pathwise", coarse_key, coarse, recipe.epochs, recipe.learning_rate)
    if recipe.fine_epochs:
        own, rate = replace(coarse, clock=reduced.clock), recipe.learning_rate / 10
        params = go_on(params, "fine", fine_key, own, recipe.fine_epochs, rate)
    if recipe.heat_budget is not None and not began_in_format_1(checkpoints):
        rows = sample_of(len(inputs), 2000)
        landing = Landing(coarse, reduced.clock, (inputs[rows], targets[rows]), transform)
        epochs = max(recipe.epochs / 10, 150 * recipe.batch_size / len(inputs))
        for attempt in range(MOST_CORRECTIONS):
            each = jax.random.fold_in(fine_key, attempt)
            if not (aim := landing.correction(each, as_built(params), recipe.learning_rate)):
                break
            params = go_on(params, f"budget{attempt + 1}", each, aim.objective, epochs, aim.rate)
    computer = replace(computer, params=reduction.restore(as_built(params)))
    return Trained(finished(key, computer, dataset, "pathwise", recipe), history, teacher)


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


def _objective(computer: Computer, recipe: PathwiseRecipe) -> Budgeted:
    duration = computer.clock.duration
    coarse = Clock(duration, duration / recipe.coarse_steps)
    return Budgeted(
        squared_error
        if computer.readout
        else CrossEntropy(computer.outputs, recipe.scale, recipe.margin),
        computer.physics,
        coarse if for_long_steps(computer.physics).implicit else computer.clock,
        recipe.heat_weight,
        recipe.heat_budget,
        noise="gaussian" if type(recipe) is PathwiseRecipe else "fast-gaussian",
        fade=computer.fade,
    )


def _first_guess(
    key: Key, computer: Computer, inputs: np.ndarray, recipe: PathwiseRecipe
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
    if isinstance(recipe, StreamRecipe) and computer.readout is None:
        rest = jnp.where(jnp.arange(len(b)) < len(b) - computer.outputs, 0, recipe.output_rest)
        b = -onsite_slope(computer.physics, rest.astype(b.dtype)).astype(b.dtype)
    return Params(with_values(w, noise), j, b)

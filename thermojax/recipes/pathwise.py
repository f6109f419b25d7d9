"""The pathwise recipe: a coarse clock for most of the way, then the computer's own."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from thermojax.computer import Computer
from thermojax.files import PathLike
from thermojax.hardware import DeviceAware, Imperfections, fabricate
from thermojax.physics.bonds import Bonds
from thermojax.physics.clock import Clock
from thermojax.physics.couplings import values, with_values
from thermojax.physics.potential import Params, onsite_slope
from thermojax.physics.shapes import Key
from thermojax.recipes.blank import Examples
from thermojax.recipes.reduced import Reduction
from thermojax.recipes.settings import PathwiseRecipe, StreamRecipe
from thermojax.recipes.stages import Trained, cosine, finished, stage, steps_for
from thermojax.training import (
    CrossEntropy,
    Distil,
    Pathwise,
    Teacher,
    Transform,
    coupling_optimizer,
    fit,
    masks,
    squared_error,
)
from thermojax.training.optimizer import typical_length


def train_pathwise(
    key: Key,
    computer: Computer,
    teacher: Teacher | None,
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
    starting, *stage_keys = jax.random.split(key, 3)
    params = reduced.params
    flaws = recipe.imperfections and reduction.imperfections(recipe.imperfections)
    if not any(array.any() for array in jax.tree.leaves(params)):
        params = _first_guess(starting, reduced, inputs, recipe)
        params = masks.where(masks.full_mask(params, options.get("mask")), params, reduced.params)

    coarse = _objective(reduced, recipe)
    stages = [("pathwise", coarse, recipe.epochs, recipe.learning_rate)]
    if recipe.fine_epochs:
        fine = replace(coarse, clock=reduced.clock)
        stages.append(("fine", fine, recipe.fine_epochs, recipe.learning_rate / 10))
    transform: Transform | None = recipe.augment
    if teacher:
        transform = Distil(teacher, recipe.teacher_weight, recipe.teacher_temperature, transform)

    history: list[dict[str, float]] = []
    for (name, objective, epochs, rate), stage_key in zip(stages, stage_keys, strict=False):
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
            params, reports = fit(
                stage_key,
                params,
                DeviceAware(objective, flaws) if flaws else objective,
                optimizer,
                (inputs, targets),
                steps=steps,
                batch_size=recipe.batch_size,
                transform=transform,
                **stage(name, checkpoints, progress),
                **own_options,
            )
        before = history[-1]["step"] if history else 0
        history += [{**report, "step": before + report["step"]} for report in reports]
    if flaws:
        levels = Imperfections(bits=flaws.bits, coupling_range=flaws.coupling_range)
        params = fabricate(key, levels, params).program(params)
    computer = replace(computer, params=reduction.restore(params))
    return Trained(finished(key, computer, dataset, "pathwise", recipe), history, teacher)


def _objective(computer: Computer, recipe: PathwiseRecipe) -> Pathwise:
    duration = computer.clock.duration
    coarse = Clock(duration, duration / recipe.coarse_steps)
    return Pathwise(
        squared_error
        if computer.readout
        else CrossEntropy(computer.outputs, recipe.scale, recipe.margin),
        computer.physics,
        coarse if computer.physics.mass is None else computer.clock,  # BAOAB is explicit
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
    if isinstance(w, Bonds) and isinstance(j, Bonds):
        # A gradient must cross several sparse layers to reach the inputs, so all start out active.
        fan_in = len(w.pairs) / max(len(np.unique(w.pairs[:, 1])), 1)
        noise *= 30 * math.sqrt(inputs.shape[1] / max(fan_in, 1))
        j = j.with_strengths(
            2 * jax.random.normal(jax.random.fold_in(key, 1), (len(j.pairs),), b.dtype)
        )
    if isinstance(recipe, StreamRecipe) and computer.readout is None:
        rest = jnp.where(jnp.arange(len(b)) < len(b) - computer.outputs, 0, recipe.output_rest)
        b = -onsite_slope(computer.physics, rest.astype(b.dtype)).astype(b.dtype)
    return Params(with_values(w, noise), j, b)

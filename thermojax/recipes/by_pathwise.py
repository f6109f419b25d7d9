"""The pathwise recipe: a coarse clock for most of the way, then the computer's own."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from thermojax.computer import Computer
from thermojax.data.dataset import Dataset
from thermojax.files import PathLike
from thermojax.hardware import DeviceAware, Imperfections, fabricate
from thermojax.physics.clock import Clock
from thermojax.recipes.common import Trained, cosine, examples, finished, stage, steps_for
from thermojax.recipes.settings import PathwiseRecipe
from thermojax.training import (
    CrossEntropy,
    Distil,
    Pathwise,
    Teacher,
    coupling_optimizer,
    fit,
    squared_error,
)
from thermojax.training.loop import Transform, full_mask
from thermojax.training.optimizer import typical_length


def train_pathwise(
    key: Array,
    computer: Computer,
    teacher: Teacher | None,
    dataset: Dataset,
    recipe: PathwiseRecipe,
    *,
    checkpoints: PathLike | None = None,
    progress: bool = False,
    **options: Any,
) -> Trained:
    """See `train`."""
    inputs, targets = examples(computer, dataset)
    starting, *stage_keys = jax.random.split(key, 3)
    params, flaws = computer.params, recipe.imperfections
    if not any(array.any() for array in params):  # from scratch: tell the hidden units apart
        noise = jax.random.normal(starting, params.input_couplings.shape) / typical_length(inputs)
        allowed = full_mask(params, options.get("mask")).input_couplings
        params = params._replace(input_couplings=jnp.where(allowed, noise, 0))

    loss = CrossEntropy(computer.outputs, recipe.scale, recipe.margin)
    coarse = Pathwise(
        squared_error if computer.readout else loss,
        computer.physics,
        Clock(computer.clock.duration, computer.clock.duration / recipe.coarse_steps),
        recipe.heat_weight,
        recipe.heat_budget,
    )
    stages = [("pathwise", coarse, recipe.epochs, recipe.learning_rate)]
    if recipe.fine_epochs:
        fine = replace(coarse, clock=computer.clock)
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
            **options,
        )
        before = history[-1]["step"] if history else 0
        history += [{**report, "step": before + report["step"]} for report in reports]
    if flaws:
        levels = Imperfections(bits=flaws.bits, coupling_range=flaws.coupling_range)
        params = fabricate(key, levels, params).program(params)
    return Trained(finished(key, computer, params, dataset, "pathwise", recipe), history, teacher)

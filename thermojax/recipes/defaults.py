"""Settings that adapt to the data: a table of regimes, and rules for the budget and the clock."""

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from thermojax.computers.computer import Computer, check_computer
from thermojax.data import Dataset, Preprocessing, signals
from thermojax.files import Json
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import is_network
from thermojax.physics.model.rescaling import natural_scale
from thermojax.recipes.listening.planning import resonators_in
from thermojax.recipes.settings import (
    USUAL_HIDDEN,
    ActionRecipe,
    Default,
    GeneratorRecipe,
    KernelRecipe,
    PathwiseRecipe,
    SignalRecipe,
    StreamRecipe,
    TeacherRecipe,
    as_kind,
)
from thermojax.training import Augment, InputNoise

_USUAL_BUDGET = Default(10_000.0)  # kT: about what the paper's computer gives off
_KEPT_BY_A_LISTENER = "frame", "tail", "resonators", "heat_budget"


class _Regime(NamedTuple):
    """Settings for the paper's clock and the default budget."""

    most_rows: float  # the largest table that the regime is for
    recipe: PathwiseRecipe
    updates: int = 1500  # the fewest, though from 500 rows on that is at most three for each row
    jitter: float = 1.0  # the noise on a table's rows, as a share of the gaps between them


_TABLE = PathwiseRecipe(blur=0.0, teacher_weight=1.0)
_SMOOTH = replace(_TABLE, batch_size=64, learning_rate=0.02, teacher_temperature=0.5)
_SHARP = replace(_TABLE, learning_rate=0.07, coupling_rate=5.0, weight_decay=0.003, scale=8.0)
_KERNEL = replace(_SHARP, batch_size=128, teacher=KernelRecipe(), teacher_temperature=0.04)
_REGIMES = {
    # Few rows would be memorised, so they get much noise, and a smooth network labels the copies.
    "few rows": _Regime(499, _SMOOTH),
    # These rows locate the class boundaries, which a kernel follows more closely than a network.
    "some rows": _Regime(KernelRecipe.most_rows, _KERNEL, 4500, 0.6),
    # With many rows the labels are enough, and a kernel would take too long.
    "many rows": _Regime(math.inf, _SHARP, 6000, 0.6),
    # Shifts and blurred steps keep the maps smooth, so no teacher is needed.
    "pictures": _Regime(0, PathwiseRecipe()),
}


def _regime_of(dataset: Dataset) -> str:
    if len(shape := dataset.schema.image_shape or ()) == 2 and min(shape) >= 20:
        return "pictures"
    return next(name for name, regime in _REGIMES.items() if len(dataset) <= regime.most_rows)


def default_recipe(
    dataset: Dataset,
    method: str = "pathwise",
    hidden: int = USUAL_HIDDEN,
    heat_budget: float | None = _USUAL_BUDGET,
    *,
    start: Computer | None = None,
    stream: bool = False,
) -> Any:
    """Choose training settings that suit the data's size and kind.

    In the pathwise method, grey pictures of at least 20 × 20 are augmented with shifts. Other rows
    are taken as a table, and get noise on their inputs. The teacher is then a small neural network
    for under 500 rows and a kernel regression for up to 6,000; a larger table needs none.

    Args:
        dataset: The training data.
        method: `"pathwise"` (the default), for backpropagation through the simulation, or
            `"action"`, for the paper's method.
        hidden: The hidden units that the action method's teacher must match, or the slow units of a
            computer for signals; 64 by default. Any other computer gets its size from its `start`.
        heat_budget: The mean heat of an answer to stay under, in kT, or None for no limit. A low
            one gets settings for weaker fields. By default it is 10,000, or for signals the start's
            or `SignalRecipe`'s. The action method takes none.
        start: The computer to be trained, whose size and clock then count too.
        stream: Whether the computer is never to be reset. False by default, but a `start` with a
            fade implies it.

    Returns:
        A `PathwiseRecipe`, which for a stream is a `StreamRecipe`; an `ActionRecipe`; or for
        signals a `SignalRecipe`. Change its settings with `dataclasses.replace`.

    Raises:
        ValueError: If the method is unknown or the budget is not positive; if the action method is
            given signals, a stream, a budget or fewer than 2 hidden units; or if a stream is given
            signals.
    """
    if method not in ("pathwise", "action"):
        raise ValueError(f"unknown method {method!r}: choose from pathwise, action")
    if heat_budget is not None and not 0 < heat_budget < math.inf:
        raise ValueError(f"the heat budget must be positive, not {heat_budget}")
    if start is not None:
        check_computer(start)
    chosen: Json = {} if isinstance(heat_budget, Default) else {"heat_budget": heat_budget}
    if dataset.schema.signal:
        if method != "pathwise":
            raise ValueError("the action method does not apply to signals, which train pathwise")
        if stream:
            raise ValueError("a stream does not apply to signals: each recording starts from rest")
        return replace(_for_listener(dataset, hidden, start), **chosen)
    if start is not None:
        hidden = _agreed(hidden, start.units - start.outputs)
    if method == "action":
        if stream or chosen.get("heat_budget"):
            raise ValueError(f"a {'stream' if stream else 'heat_budget'} needs the pathwise method")
        return _action(dataset, hidden)
    if start is None and hidden != USUAL_HIDDEN:
        warnings.warn(
            f"a pathwise recipe does not hold hidden={hidden}: give train a computer of that size, "
            f"as start=recipes.untrained(dataset, {hidden})",
            stacklevel=2,
        )
    budget = None if heat_budget is None else float(heat_budget)
    recipe = _pathwise(
        dataset, budget or _USUAL_BUDGET, start, stream or bool(start and start.fade)
    )
    has_no_maps = start is not None and start.physics.energy is not None
    return replace(recipe, heat_budget=budget, blur=0.0 if has_no_maps else recipe.blur)


def _agreed(hidden: int, own: int) -> int:
    if hidden not in (USUAL_HIDDEN, own):
        warnings.warn(f"hidden={hidden} is not used, since the start has {own}", stacklevel=3)
    return own


def _for_listener(dataset: Dataset, hidden: int, start: Computer | None) -> SignalRecipe:
    """A start that a `SignalRecipe` trained keeps that recipe's layout and budget."""
    recipe = signal_recipe(dataset)
    if start is None:
        return replace(recipe, hidden=hidden)
    own = start.training.get("recipe", {})
    recipe = replace(recipe, **{name: own[name] for name in _KEPT_BY_A_LISTENER if name in own})
    slow = start.units - start.outputs - resonators_in(start, recipe)
    return replace(recipe, hidden=max(_agreed(hidden, slow), 1))


def _pathwise(
    dataset: Dataset, heat_budget: float, start: Computer | None, stream: bool
) -> PathwiseRecipe:
    longer = _clock_length(start)
    # A stream does far less work than a reset costs in heat, and the less the slower it is. So a
    # small budget affords it the fields of a larger one. In a quartic well they grow as heat^(3/4).
    share = heat_budget / _USUAL_BUDGET
    size = min(math.sqrt(share * max(longer, 1)) if stream else share, 1) ** 0.75
    recipe = _for_data(dataset, size)
    # A long clock needs more coarse steps, and in a short one couplings have less time to act.
    steps = round(recipe.coarse_steps * max(longer, 1) ** 0.25)
    rate = recipe.coupling_rate / (size * longer) ** 0.5
    recipe = replace(recipe, coarse_steps=steps, coupling_rate=rate)
    if not stream:
        return recipe
    settled = Default(round(min(max(1 - 0.6 / longer, 0.4), 0.9), 2))
    # Against a teacher's soft labels, a larger scale would leave the outputs within the noise.
    scale = recipe.scale if recipe.teacher else 8.0 if heat_budget > 500 else 12.0
    return as_kind(StreamRecipe, recipe, fade_end=settled, scale=scale, weight_decay=0.005)


def _for_data(dataset: Dataset, size: float) -> PathwiseRecipe:
    """The regime's recipe, for fields of this `size` relative to the default budget's."""
    name, rows = _regime_of(dataset), len(dataset)
    _, recipe, updates, jitter = _REGIMES[name]
    if name == "pictures":
        batch_size = min(max(2 ** round(math.log2(rows / 64)), 64), 256)
        shifts = Augment(dataset.schema.image_shape, 1.0, 0, 0, share=0.7 * size)  # type: ignore[arg-type]
        rate = recipe.learning_rate * (size * batch_size / 256) ** 0.5
        recipe = replace(recipe, batch_size=batch_size, blur=size**0.5, augment=shifts)
    else:
        rate, gap = recipe.learning_rate, _gap(dataset)
        if name == "few rows":
            recipe = replace(recipe, teacher=_table_teacher(dataset, (64,), "relu"))
        else:
            updates, gap = min(updates, 3 * rows), min(gap, 0.5)
        recipe = replace(recipe, augment=InputNoise(round(jitter * gap, 3)))
    epochs = _epochs(rows, updates * recipe.batch_size, 15, 3e6)
    return replace(recipe, epochs=epochs, learning_rate=rate)


def _clock_length(computer: Computer | None) -> float:
    """The computer's observation time over the paper's, each in its own time scale, or else 1."""
    if computer is None or not is_network(computer.physics):
        return 1.0
    time = natural_scale(computer.physics, computer.units).time
    return float(f"{computer.clock.duration / time / Clock().duration:.3g}")


def _action(dataset: Dataset, hidden: int) -> ActionRecipe:
    if hidden < 2:
        raise ValueError("the action method needs at least 2 hidden units for its teacher's layers")
    rows, layers = len(dataset), (hidden - hidden // 2, hidden // 2)
    epochs = _epochs(rows, 200_000, 16.5, 990_000)
    if dataset.schema.image_shape and dataset.schema.class_names:
        return ActionRecipe(TeacherRecipe(layers, _epochs(rows, 3000 * 256, 300, 1.8e7)), epochs)
    # A smooth teacher's units are much alike, and a student's would learn to copy each other.
    rate = 0.05 if dataset.schema.class_names else 1.0
    return ActionRecipe(_table_teacher(dataset, layers, "tanh"), epochs, coupling_rate=rate)


def signal_recipe(dataset: Dataset) -> SignalRecipe:
    """A sound gets resonators, and so does a series that is too long to follow sample by sample."""
    schema, rows, typical = dataset.schema, len(dataset), np.median(signals.lengths(dataset.inputs))
    recipe = SignalRecipe(epochs=_epochs(rows, 1500 * 32, 50, 2e5))
    if schema.rate and signals.is_sound(schema.rate):
        frame = round(max(schema.rate / 100, typical / 45))  # 10 ms, as ears have
        recipe = replace(recipe, frame=frame, tail=8, stretch=0.25, gain_scatter=0.2, copies=2)
    else:
        frame = math.ceil(max(typical, signals.lengths(dataset.inputs).max() / 1.5) / 100)
        recipe = replace(recipe, frame=frame, tail=max(round(typical / frame / 10), 4))
    if frame < 8:
        return recipe
    return replace(recipe, resonators=max(32 // schema.inputs, 4), ear_updates=30)


def generator_recipe(dataset: Dataset) -> GeneratorRecipe:
    """Choose settings for `train_generator` that suit the number of pictures.

    Args:
        dataset: The training pictures.

    Returns:
        The default `GeneratorRecipe` with 20 epochs, or as many as keep the number of examples that
        are shown between 256,000 and 1,200,000.
    """
    return GeneratorRecipe(epochs=_epochs(len(dataset), 2000 * 128, 20, 1.2e6))


def _epochs(rows: int, fewest_examples: float, usual: float, most_examples: float) -> float:
    """The `usual` number of epochs, adjusted to keep the examples shown within the limits."""
    return max(fewest_examples, min(usual * rows, most_examples)) / rows


def _table_teacher(dataset: Dataset, hidden: tuple[int, ...], activation: str) -> TeacherRecipe:
    """A network that is as smooth as the table's noise calls for."""
    return TeacherRecipe(
        hidden,
        _epochs(len(dataset), 800 * 64, 30, 1e6),
        batch_size=64,
        learning_rate=0.02,
        weight_decay=0.0,
        optimizer="adamw",
        activation=activation,
        input_length=dataset.schema.inputs**0.5,
        init_gain=1.0,
        penalties=(0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0),
    )


def _gap(dataset: Dataset) -> float:
    """The median distance from a row to its nearest neighbour, over √columns.

    It is capped at 0.8, and lower if there are over 30 rows for each column.
    """
    rows, columns = dataset.inputs.shape
    sample = dataset.inputs[:: math.ceil(rows / 1000)]
    gap = np.median(_to_nearest_other(Preprocessing.robust(sample)(sample))) / columns**0.5
    return round(float(min(gap, 0.8, 0.8 * 30 * columns / rows)), 3)


def _to_nearest_other(rows: np.ndarray) -> np.ndarray:
    """Each row's distance from the nearest that differs from it."""
    distinct, places = np.unique(rows.astype(float), axis=0, return_inverse=True)
    lengths = np.sum(distinct**2, axis=1)
    squares = lengths[:, None] + lengths - 2 * distinct @ distinct.T
    np.fill_diagonal(squares, np.inf)
    return np.sqrt(squares.min(axis=1).clip(0))[places.ravel()]

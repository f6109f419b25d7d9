"""The one training loop. Teachers, action, pathwise and black-box training all run on it."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import PyTree
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from thermojax.files import Json, PathLike
from thermojax.physics.engine.faults import DivergenceError
from thermojax.physics.model.bounded import has_linear_units
from thermojax.physics.model.potential import Params, constants, is_network
from thermojax.plumbing.shapes import Key, Number
from thermojax.plumbing.static import Static, as_argument
from thermojax.training.fitting import online, step, tracing
from thermojax.training.fitting.audits import advance_with_audits
from thermojax.training.fitting.batches import Order
from thermojax.training.fitting.budget import Budgeted
from thermojax.training.fitting.checkpoint import Checkpoint, State
from thermojax.training.fitting.interfaces import HasPhysics, Objective, Transform, is_traceable
from thermojax.training.fitting.masks import full_mask
from thermojax.training.fitting.probes import model_values
from thermojax.training.trainable import every_physics, is_trainable, split, with_float_constants


class Fit(NamedTuple):
    """What `fit` returns. It unpacks to `params, history`.

    Attributes:
        params: The trained parameters, in a pytree like the one that was given.
        history: A dictionary for each report, with the `step` reached, the mean `loss` since the
            last report, and whatever `monitor` returned.
    """

    params: PyTree
    history: list[dict[str, float]]


def fit(
    key: Key,
    params: PyTree,
    objective: Objective | Budgeted,
    optimizer: optax.GradientTransformation,
    data: PyTree,
    *,
    steps: int,
    batch_size: int = 128,
    balance: ArrayLike | None = None,
    transform: Transform | None = None,
    mask: PyTree = None,
    average: float = 0.0,
    report_every: int | None = None,
    monitor: Callable[[PyTree], Mapping[str, Number]] | None = None,
    progress: str | None = None,
    checkpoint: PathLike | None = None,
    notes: Json | None = None,
    mesh: Mesh | None = None,
) -> Fit:
    """Minimise an objective by stochastic gradient descent over shuffled batches.

    Each update draws a batch, applies `transform`, asks `objective` for the gradient, and takes a
    step of `optimizer`. The same key and arguments give the same result.

    Args:
        key: The source of the order of the examples and of all noise.
        params: The starting point: `Params`, or any pytree, such as an Equinox or flax module. Its
            floats are trained. Its integers, keys and functions stay as they are, and the optimiser
            has `None` for them, unless the objective gives a gradient for every leaf.
        objective: `(key, params, batch) -> (loss, gradient)`, such as a `Pathwise`.
        optimizer: Any optax optimiser. Those that ask get the loss as `value`, and a `value_fn` of
            the same batch and noise. With a lookahead or schedule-free one, the result and
            `monitor` get the parameters that are meant to be evaluated.
        data: A pytree of arrays `(rows, ...)`, with one row per example. A batch has the same
            structure, with arrays `(batch_size, ...)`.
        steps: The number of updates.
        batch_size: Examples per update, 128 by default.
        balance: `(rows,)`, a class label for each row, to show every class equally often. By
            default every row is shown equally often.
        transform: `(key, batch) -> batch`, applied before the objective: augmentation,
            distillation.
        mask: Booleans shaped like `params`, such as a topology; one may stand for a whole array or
            branch. Where they are False, a parameter keeps its starting value whatever the
            optimiser does. By default all are free.
        average: Return the mean of the parameters at the reports in this last fraction of the run
            (Polyak averaging). The default, 0, returns the last parameters.
        report_every: Steps between reports. A report is also a checkpoint. By default a 25th of the
            run, or the steps that take 100,000 examples if those are fewer.
        monitor: `params -> {name: number}`, called at each report to add figures to the history.
        progress: A label for a progress bar on stderr. By default there is no bar.
        checkpoint: A file to keep the state in. If it exists, the run resumes from it and ends
            exactly as an unbroken one would.
        notes: Plain JSON values for the checkpoint to keep, as `notes` in its `meta`.
        mesh: Devices to share each batch. Every process passes the same, whole `data`.

    Returns:
        A `Fit`, with the trained `params` and the `history` of the reports.

    Raises:
        DivergenceError: If the loss or the parameters stop being finite. Its `params` attribute,
            like the checkpoint, holds the last good state. It is also raised, without `params`, if
            a squared gradient overflows in the optimiser.
        ValueError: If a count is under 1, `average` is outside 0 to 1, the data are not finite or
            differ in their number of rows, `mask` or `balance` has the wrong shape, `params` holds
            nothing to train, or the checkpoint is that of another run.
    """
    if steps < 1 or batch_size < 1 or (report_every is not None and report_every < 1):
        raise ValueError("steps, batch_size and report_every must be at least 1")
    if not 0 <= average <= 1:
        raise ValueError(f"average is a fraction of the run, between 0 and 1, not {average}")
    every = report_every or max(1, min(math.ceil(steps / 25), 100_000 // batch_size))
    params, problem = _posed(key, params, objective, transform, data, mask, batch_size)
    trained, optimizer_state = step.begin(optimizer, params)
    params = _slow(trained)
    order_key, key = jax.random.split(key)
    seed = np.asarray(jax.random.key_data(order_key)).tolist()
    row_count = len(jax.tree.leaves(problem.data)[0])
    order = Order(seed, row_count, None if balance is None else np.asarray(balance))

    problem = problem._replace(data=jax.tree.map(_padded, problem.data))

    dual = objective.first_dual() if isinstance(objective, Budgeted) else None
    revision = tracing.revision(key, params, dual, problem, batch_size)
    problem = problem._replace(revision=Static(revision))
    state, store = State(trained, optimizer_state, params, 0, [], dual), None
    if checkpoint is not None:
        parts = {"start": params, "data": data, "mask": problem.mask}
        parts["balance"] = None if balance is None else np.unique(balance, return_inverse=True)[1]
        if isinstance(objective, HasPhysics) and objective.physics is not None:
            parts["physics"] = constants(objective.physics)
        if problem.untrained is not None:
            parts["untrained parameters"] = problem.untrained
        first_rows = np.arange(batch_size) % row_count
        parts |= model_values(key, objective, problem.whole(params), problem, first_rows)
        store = Checkpoint(checkpoint, [*seed, steps, batch_size, every, average], parts, notes)
        state = store.restore(state)

    advance: Callable[..., step.Progress] = step.advance_in_python
    if is_traceable(objective):
        advance = step.compiled(step.is_small(params, problem, batch_size, mesh))
    if isinstance(objective, Budgeted) and objective.audit is not None:
        advance = partial(advance_with_audits, advance)
    update = step.Update(
        as_argument(optimizer.update), isinstance(optimizer, optax.GradientTransformationExtraArgs)
    )
    rates = None if batch_size > 1 or mesh else online.plain_rates(optimizer, trained, problem)
    with tqdm(desc=progress, total=steps, initial=state.step, disable=not progress) as bar:
        while (done := state.step) < steps:
            count = min(every, steps - done)
            rows = order.take(done * batch_size, every * batch_size).reshape(every, batch_size)
            if rates is None:
                rows = np.pad(rows, ((0, -every % 1024), (0, 0)))  # so that runs share a program
                now = step.Progress(state.params, state.optimizer, None, state.dual)
                now = advance(key, done, count, rows, now, problem, update, mesh)
            else:
                now = online.advance(count, rows, state.params, problem, rates)
                now = now._replace(optimizer_state=state.optimizer)
            losses = np.asarray(now.losses)[:count]
            params = step.to_evaluate(now.params, now.optimizer_state, problem.mask)
            _check_finite(params, losses, state, problem)
            _check_moments(now.optimizer_state)
            watched = monitor(problem.whole(params)) if monitor else {}
            report = {"loss": losses.mean(dtype=np.float64), **watched}
            report |= jax.device_get(now.dual).report() if now.dual else {}
            history = [*state.history, {"step": float(done + count)}]
            history[-1].update({name: float(value) for name, value in report.items()})
            averaged = sum(row["step"] > (1 - average) * steps for row in history)
            mean = params
            if averaged > 1:
                mean = jax.tree.map(lambda m, p, n=averaged: m + (p - m) / n, state.average, params)
            state = State(now.params, now.optimizer_state, mean, done + count, history, now.dual)
            if store:
                store.save(state)
            bar.set_postfix({name: f"{value:.4g}" for name, value in report.items()}, refresh=False)
            bar.update(count)
    return Fit(problem.whole(jax.tree.map(jnp.asarray, state.average)), state.history)


def checked_data(data: PyTree) -> PyTree:
    """The data as arrays, if they are finite and have the same number of rows."""
    data = jax.tree.map(jnp.asarray, data)
    lengths = {array.shape[:1] for array in jax.tree.leaves(data)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        shapes = jax.tree.map(np.shape, data)
        raise ValueError(f"data must be arrays with the same, non-zero number of rows: {shapes}")
    for array in jax.tree.leaves(data):
        if not np.isfinite(array).all():
            row = np.argwhere(~np.isfinite(array))[0, 0]
            raise ValueError(f"data holds NaN or infinity, first in row {row}")
    return data


def _posed(
    key: Key,
    params: PyTree,
    objective: PyTree,
    transform: Transform | None,
    data: PyTree,
    mask: PyTree,
    batch_size: int,
) -> tuple[PyTree, step.Problem]:
    """Check the arguments of `fit`, and return the arrays to train and the `Problem`."""
    transform = None if transform is None else as_argument(transform)
    problem = step.Problem(as_argument(objective), transform, checked_data(data), None, None)
    params = with_float_constants(params)
    start = _slow(params)
    physics = objective.physics if isinstance(objective, HasPhysics) else None
    if physics is not None and isinstance(start, Params) and has_linear_units(physics):
        problem = problem._replace(linear=physics)
    mask = full_mask(start, mask, network=all(map(is_network, every_physics(physics, start))))

    only_floats = all(map(is_trainable, jax.tree.leaves(start)))
    if not (only_floats or tracing.differentiates_integers(key, start, problem, batch_size)):
        params, untrained = split(params)[0], split(start)[1]
        if not jax.tree.leaves(params):
            raise ValueError("params holds no floats to train: write 1.0 rather than 1")
        mask, problem = untrained.floats_of(mask), problem._replace(untrained=untrained)

    params = jax.tree.map(lambda p: jnp.asarray(p, jnp.result_type(p)), params)
    mask = jax.tree.map(lambda m: None if m.all() else jnp.asarray(m), mask)
    return params, problem._replace(mask=mask)


def _slow(params: PyTree) -> PyTree:
    """Of a lookahead optimiser's two sets of parameters, the one that is evaluated."""
    return params.slow if isinstance(params, optax.LookaheadParams) else params


def _padded(rows: jax.Array) -> jax.Array:
    """Pad a small table to 1,024 rows, so that all small tables share a compiled program.

    No batch takes the added rows.
    """
    small = len(rows) < 1024 and math.prod(rows.shape[1:]) <= 256
    return jnp.asarray(np.resize(np.asarray(rows), (1024, *rows.shape[1:]))) if small else rows


def _check_moments(optimizer_state: PyTree) -> None:
    """Raise an error if Adam's second moment is infinite, since it then silently stops moving."""
    moments = [value for _, value in optax.tree.get_all_with_path(optimizer_state, "nu")]
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(moments)):
        raise DivergenceError(
            "the square of a gradient overflowed in the optimiser, as it can in SI units: train "
            "parameters that are of order 1, such as energies in kT, or enable jax_enable_x64"
        )


def _check_finite(params: PyTree, losses: np.ndarray, good: State, problem: step.Problem) -> None:
    finite = np.isfinite(losses)
    if finite.all() and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(params)):
        return
    lasted = len(losses) if finite.all() else int(np.argmin(finite))
    if good.step + lasted == 0:
        cause = "the very first loss is not finite: shorten the clock's dt or rescale the data"
    else:
        cause = (
            f"the {'parameters' if finite.all() else 'loss'} stopped being finite: lower the "
            "learning rate, or shorten the clock's dt if the couplings have outgrown it"
        )
    error = DivergenceError(
        f"training diverged at step {good.step + lasted + 1}; {cause}. "
        f"The last good state, from step {good.step}, is kept"
    )
    error.params = problem.whole(step.to_evaluate(good.params, good.optimizer, problem.mask))
    raise error

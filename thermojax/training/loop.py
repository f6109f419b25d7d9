"""The one training loop. Teachers, action, pathwise and black-box training all run on it."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial
from jax.typing import ArrayLike
from tqdm.auto import tqdm

from thermojax.files import PathLike
from thermojax.physics import stability
from thermojax.physics.parallel import constrain
from thermojax.physics.potential import Params, Physics
from thermojax.training.batches import Order
from thermojax.training.checkpoint import Checkpoint, State

Objective = Callable[[Array, Any, Any], tuple[Array, Any]]
Transform = Callable[[Array, Any], Any]


class Fit(NamedTuple):
    """What `fit` returns.

    Attributes:
        params: The trained parameters.
        history: For each report, the `step` reached, the mean `loss` since the last report, and
            whatever `monitor` returned.
    """

    params: Any
    history: list[dict[str, float]]


class _Problem(NamedTuple):
    """The parts of a run that go into the compiled program as arguments."""

    objective: Objective
    transform: Transform | None
    data: Any
    mask: Any
    linear: Physics | None  # set if the couplings could overturn the potential


def fit(
    key: Array,
    params: Any,
    objective: Objective,
    optimizer: optax.GradientTransformation,
    data: Any,
    *,
    steps: int,
    batch_size: int = 128,
    balance: ArrayLike | None = None,
    transform: Transform | None = None,
    mask: Any = None,
    average: float = 0.0,
    report_every: int | None = None,
    monitor: Callable[[Any], Mapping[str, float]] | None = None,
    progress: str | None = None,
    checkpoint: PathLike | None = None,
    mesh: Mesh | None = None,
) -> Fit:
    """Minimise an objective over shuffled batches. One key gives one result.

    Args:
        key: The source of the order of the examples and of all noise.
        params: The starting point: `Params`, or any pytree.
        objective: `(key, params, batch) -> (loss, gradient)`.
        optimizer: Any optax optimiser.
        data: A pytree of arrays with one row per example. A batch has the same structure.
        steps: The number of updates.
        batch_size: Examples per update.
        balance: A class label for each row, to show every class equally often.
        transform: `(key, batch) -> batch`, applied first: augmentation, distillation.
        mask: Booleans shaped like `params`, such as a topology. Where they are False, a
            parameter keeps its starting value whatever the optimiser does.
        average: Return the mean of the parameters at the reports in this last fraction of the run.
        report_every: Steps between reports. A report is also a checkpoint.
        monitor: Computes more figures for the history from the parameters.
        progress: A label for a progress bar on stderr.
        checkpoint: A file to keep the state in. If it exists, the run resumes from it and ends
            exactly as an unbroken one would.
        mesh: Devices to share each batch. Every process passes the same, whole `data`.

    Raises:
        DivergenceError: If the loss or the parameters stop being finite. Its `params` attribute,
            like the checkpoint, holds the last good state.
    """
    if steps < 1 or batch_size < 1 or (report_every is not None and report_every < 1):
        raise ValueError("steps, batch_size and report_every must be at least 1")
    if not 0 <= average <= 1:
        raise ValueError(f"average is a fraction of the run, between 0 and 1, not {average}")
    every = report_every or max(1, min(math.ceil(steps / 25), 100_000 // batch_size))
    params = jax.tree.map(lambda p: jnp.asarray(p, jnp.result_type(p)), params)
    problem = _pose(params, objective, transform, data, mask)
    order_key, key = jax.random.split(key)
    seed = np.asarray(jax.random.key_data(order_key)).tolist()
    order = Order(seed, len(jax.tree.leaves(problem.data)[0]), balance)

    state, store = State(params, optimizer.init(params), params, 0, []), None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, [*seed, steps, batch_size, every, average], (params, data))
        state = store.restore(state)

    advance = _advance if getattr(objective, "traceable", True) else _advance_in_python
    with tqdm(desc=progress, total=steps, initial=state.step, disable=not progress) as bar:
        while (done := state.step) < steps:
            count = min(every, steps - done)
            rows = order.take(done * batch_size, every * batch_size).reshape(every, batch_size)
            params, optimizer_state, losses = advance(
                key, done, count, rows, state.params, state.optimizer, problem, optimizer, mesh
            )
            losses = np.asarray(losses)[:count]
            _check_finite(params, losses, state)
            report = {"loss": losses.mean(dtype=np.float64), **(monitor(params) if monitor else {})}
            history = [*state.history, {"step": float(done + count)}]
            history[-1].update({name: float(value) for name, value in report.items()})
            averaged = sum(row["step"] > (1 - average) * steps for row in history)
            mean = params
            if averaged > 1:
                mean = jax.tree.map(lambda m, p, n=averaged: m + (p - m) / n, state.average, params)
            state = State(params, optimizer_state, mean, done + count, history)
            if store:
                store.save(state)
            bar.set_postfix({name: f"{value:.4g}" for name, value in report.items()}, refresh=False)
            bar.update(count)
    return Fit(jax.tree.map(jnp.asarray, state.average), state.history)


def _pose(params: Any, objective: Objective, transform: Any, data: Any, mask: Any) -> _Problem:
    """Check the arguments and turn them into pytrees of arrays."""
    data = jax.tree.map(jnp.asarray, data)
    lengths = {array.shape[:1] for array in jax.tree.leaves(data)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        shapes = jax.tree.map(np.shape, data)
        raise ValueError(f"data must be arrays with the same, non-zero number of rows: {shapes}")
    for array in jax.tree.leaves(data):
        if not np.isfinite(array).all():
            row = np.argwhere(~np.isfinite(array))[0, 0]
            raise ValueError(f"data holds NaN or infinity, first in row {row}")

    mask = jax.tree.map(lambda m: None if m.all() else m, full_mask(params, mask))
    physics = getattr(objective, "physics", None)
    linear = physics if physics is not None and stability.has_linear_units(physics) else None
    return _Problem(_as_pytree(objective), transform and _as_pytree(transform), data, mask, linear)


def full_mask(params: Any, mask: Any) -> Any:
    """A boolean for every parameter. Couplings outside the upper triangle are never free."""

    def expand(array: Array, allowed: Any) -> np.ndarray:
        if np.shape(allowed) not in ((), array.shape):
            raise ValueError(f"a mask of shape {np.shape(allowed)} does not fit {array.shape}")
        return np.full(array.shape, allowed, bool)

    mask = jax.tree.map(
        expand, params, jax.tree.map(lambda _: True, params) if mask is None else mask
    )
    if isinstance(mask, Params):
        mask = mask._replace(couplings=jnp.asarray(np.triu(mask.couplings, 1)))
    return mask


def _as_pytree(function: Any) -> Any:
    """A callable that can be an argument of a jitted function, its arrays as arrays."""
    return Partial(function) if jax.tree_util.all_leaves([function]) else function


def _where(mask: Any, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b, m: a if m is None else jnp.where(m, a, b), new, old, mask)


def _step(
    keys: Array,
    rows: Array,
    params: Any,
    state: Any,
    problem: _Problem,
    optimizer: optax.GradientTransformation,
    mesh: Mesh | None,
) -> tuple[Any, Any, Array]:
    batch = constrain(jax.tree.map(lambda array: array[rows], problem.data), mesh, split=True)
    if problem.transform is not None:
        batch = problem.transform(keys[0], batch)
    loss, grads = problem.objective(keys[1], params, batch)
    zeros = optax.tree.zeros_like(params)
    updates, state = optimizer.update(_where(problem.mask, grads, zeros), state, params)
    moved = optax.apply_updates(params, _where(problem.mask, updates, zeros))
    if problem.linear is not None:
        moved = _where(problem.mask, stability.keep_bounded(moved, problem.linear), params)
    return constrain((moved, state, loss), mesh, split=False)


def _step_keys(key: Array, first: ArrayLike, count: int) -> Array:
    numbers = first + jnp.arange(count)
    return jax.vmap(lambda n: jax.random.split(jax.random.fold_in(key, n)))(numbers)


@partial(jax.jit, static_argnums=(7, 8))
def _advance(
    key: Array,
    first: int,
    count: int,
    rows: Array,
    params: Any,
    state: Any,
    problem: _Problem,
    optimizer: optax.GradientTransformation,
    mesh: Mesh | None,
) -> tuple[Any, Any, Array]:
    """Take `count` steps. The count is a run-time value, so a short last leg is no new program."""
    keys = _step_keys(key, first, len(rows))

    def body(i: Array, carry: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
        params, state, loss = _step(keys[i], rows[i], *carry[:2], problem, optimizer, mesh)
        return params, state, carry[2].at[i].set(loss)

    start = params, state, jnp.zeros(len(rows))
    return constrain(jax.lax.fori_loop(0, count, body, start), mesh, split=False)


def _advance_in_python(
    key: Array, first: int, count: int, rows: np.ndarray, params: Any, state: Any, *rest: Any
) -> tuple[Any, Any, Array]:
    """`_advance` for an objective that JAX cannot trace, such as one with hardware behind it."""
    losses = []
    for keys, batch in zip(_step_keys(key, first, count), rows, strict=False):
        params, state, loss = _step(keys, batch, params, state, *rest)
        losses.append(loss)
    return params, state, jnp.stack(losses)


def _check_finite(params: Any, losses: np.ndarray, good: State) -> None:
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
    error = stability.DivergenceError(
        f"training diverged at step {good.step + lasted + 1}; {cause}. "
        f"The last good state, from step {good.step}, is kept"
    )
    error.params = good.params
    raise error

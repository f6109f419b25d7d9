"""Taking every step of a run, each with its noise, in little memory."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from thermojax.physics.engine import noise
from thermojax.physics.engine.plan import Plan
from thermojax.plumbing.shapes import Seeds, States

_KEEP = jax.checkpoint_policies.save_only_these_names("neighbours")
_CHECKPOINT_STEPS = 64  # steps between the states that a gradient stores, on a long clock
Step = Callable[[PyTree, Array, States], tuple[PyTree, PyTree]]  # carry, number, noise


def all_steps(
    step: Step,
    carry: PyTree,
    seeds: Seeds,
    like: States,
    axis: int,
    plan: Plan,
    finished: Callable[[PyTree], Array] | None = None,
) -> tuple[PyTree, list[PyTree]]:
    """The last carry, and what the steps put out, in consecutive pieces.

    The noise has the shape and type of `like`, with the units along `axis`. Once a carry is
    `finished`, the remaining steps are skipped; they must then put nothing out.
    """
    source, steps = plan.noise, plan.clock.steps
    refills = _refills_at_once(like.size, plan)
    period = refills * source.period

    def block(carry: PyTree, number: Array, length: int = period) -> tuple[PyTree, PyTree]:
        """The steps whose noise is made at once."""
        counters = number * refills + jnp.arange(refills, dtype=jnp.uint32)
        fusable = length > 1  # XLA inlines a loop of one step, so all of it would join the cipher
        draw = partial(noise.words, seeds, units=like.shape[axis], axis=axis, fusable=fusable)
        store = source.refill(*jax.vmap(draw)(counters))

        @partial(jax.checkpoint, prevent_cse=False, policy=_KEEP)
        def draw_and_step(carry: PyTree, i: Array) -> tuple[PyTree, PyTree]:
            own = jax.tree.map(lambda a: a[i // source.period if refills > 1 else 0], store)
            eta = source.read(own, i % source.period).astype(like.dtype)
            return step(carry, (number * period + i).astype(jnp.int32), eta)

        indices = jnp.arange(length, dtype=jnp.uint32)
        return lax.scan(draw_and_step, carry, indices, unroll=plan.tuning.unroll)

    def block_unless_finished(carry: PyTree, number: Array) -> tuple[PyTree, PyTree]:
        if finished is None:
            return block(carry, number)
        return lax.cond(finished(carry), lambda same, _: (same, None), block, carry, number)

    (whole, rest), pieces = divmod(steps, period), []
    if whole:
        numbers = jnp.arange(whole, dtype=jnp.uint32)
        carry, blocks = checkpointed_scan(block_unless_finished, carry, numbers, period)
        pieces.append(jax.tree.map(lambda a: a.reshape(whole * period, *a.shape[2:]), blocks))
    if rest:
        carry, tail = block(carry, jnp.uint32(whole), rest)
        pieces.append(tail)
    return carry, pieces


def _refills_at_once(states: int, plan: Plan) -> int:
    """How many refills of noise to make at once: the most that fit the cache and divide the run."""
    period = plan.noise.period
    most = min(plan.tuning.noise_states // max(states, 1), _CHECKPOINT_STEPS // period)
    needed = max(plan.clock.steps // period, 1)
    return max(n for n in range(1, max(most, 1) + 1) if needed % n == 0)


def checkpointed_scan(
    body: Callable, carry: PyTree, xs: Array, steps_each: int = 1
) -> tuple[PyTree, PyTree]:
    """`lax.scan` whose gradient recomputes stretches of a long run, in logarithmic memory."""
    if len(xs) * steps_each <= 4 * _CHECKPOINT_STEPS:
        return lax.scan(body, carry, xs)
    size = _CHECKPOINT_STEPS // steps_each
    whole = len(xs) // size * size
    stretch = jax.checkpoint(partial(lax.scan, body), prevent_cse=False)
    carry, head = checkpointed_scan(stretch, carry, xs[:whole].reshape(-1, size, *xs.shape[1:]))
    carry, tail = lax.scan(body, carry, xs[whole:])
    return carry, jax.tree.map(
        lambda a, b: jnp.concatenate([a.reshape(whole, *a.shape[2:]), b]), head, tail
    )

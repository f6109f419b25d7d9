"""Time dependence as data.

A `Curve` is a pytree that stands for a function of time, and stands wherever an array could. So
what is no curve is known to be constant. Most curves blend a few values, and a linear map of such
a curve is the curve through the mapped values: inputs that fade meet the input couplings once.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from thermojax.plumbing.trees import is_concrete, same

Time: TypeAlias = PyTree  # a number, perhaps traced
Linear = Callable[[PyTree], PyTree]
_ROUNDING = 2.0**-21  # times that differ by less than this share of their size are the same time
_FEW = 4  # up to this many values are blended; of more, the two neighbours are looked up


@dataclass_transform(frozen_default=True)
class Curve:
    """A function of time. Each subclass is a frozen dataclass, and all its fields are pytrees."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))

    def __call__(self, t: Time) -> PyTree:
        return self.at(t, _ROUNDING * abs(t))

    def at(self, t: Time, slack: Time) -> PyTree:
        """The value at a time that may be off by `slack`, which must not move it across a jump."""
        raise NotImplementedError

    def map(self, linear: Linear) -> "Curve":
        """The curve of `linear(value)`."""
        return Function(Partial(lambda curve, t: linear(curve(t)), self))


def is_curve(node: object) -> bool:
    return isinstance(node, Curve)


def curves_in(tree: PyTree) -> list[Curve]:
    return list(filter(is_curve, jax.tree.leaves(tree, is_curve)))


def holds(kind: type[Curve], tree: PyTree) -> list[PyTree]:
    """The curves of one kind, however deep in other curves they lie."""
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def mapped(linear: Linear, tree: PyTree) -> PyTree:
    """Apply `linear`, which is linear in each array of `tree`. Any curve in it gives a curve."""
    if len(moving := curves_in(tree)) != 1:
        return Tree(tree).map(linear) if moving else linear(tree)
    leaves, structure = jax.tree.flatten(tree, is_curve)
    return moving[0].map(
        lambda v: linear(jax.tree.unflatten(structure, [v if is_curve(a) else a for a in leaves]))
    )


class Function(Curve):
    """An arbitrary function of time, of which no part is known to be constant."""

    function: Partial

    def at(self, t: Time, slack: Time) -> PyTree:
        return self.function(t)


class Tree(Curve):
    """A pytree, some of whose parts may be curves."""

    value: PyTree

    def at(self, t: Time, slack: Time) -> PyTree:
        def read(part: PyTree) -> PyTree:
            return part.at(t, slack) if is_curve(part) else part

        return jax.tree.map(read, self.value, is_leaf=is_curve)


class Sum(Curve):
    """Two arrays or curves, added."""

    terms: Sequence[PyTree]

    def at(self, t: Time, slack: Time) -> PyTree:
        return jnp.add(*Tree(self.terms).at(t, slack))

    def map(self, linear: Linear) -> Curve:
        return Sum([mapped(linear, term) for term in self.terms])


class Lines(Curve):
    """Straight lines through `values`, which have a row for each of `times`."""

    times: Array
    values: PyTree

    def locate(self, t: Time, slack: Time) -> tuple[Array, Array]:
        """The row before t, and how far t has come towards the next."""
        times = self.times
        method = "compare_all" if len(times) <= _FEW else "scan_unrolled"
        left = jnp.searchsorted(times[1:-1], t - slack, method=method) if len(times) > 2 else 0
        width = times[left + 1] - times[left]
        share = jnp.where(width > 0, (t - times[left]) / jnp.where(width > 0, width, 1), 0)
        over = t > times[-1] + jnp.where(t > 0, -slack, slack)  # a run starts before any jump
        return jnp.where(over, len(times) - 2, left), jnp.where(over, 1, share.clip(0, 1))

    def at(self, t: Time, slack: Time) -> PyTree:
        left, share = self.locate(t, slack)

        def blend(rows: Array) -> Array:
            s = share.astype(rows.dtype)
            if len(rows) > _FEW:
                return (1 - s) * rows[left] + s * rows[left + 1]
            weights = [
                jnp.where(left == i, 1 - s, jnp.where(left + 1 == i, s, 0)) for i in range(_FEW)
            ]
            return functools.reduce(jnp.add, map(jnp.multiply, weights, rows))

        return jax.tree.map(blend, self.values)

    def map(self, linear: Linear) -> Curve:
        """The curve of `linear(value)`.

        If `linear` would widen a long signal, it is applied at each step instead, to save memory.
        """
        rows, wider = jax.tree.leaves(self.values), jax.eval_shape(jax.vmap(linear), self.values)
        sizes = [sum(math.prod(a.shape) for a in jax.tree.leaves(each)) for each in (rows, wider)]
        if len(rows[0]) > _FEW and sizes[1] > 2 * sizes[0]:
            return super().map(linear)
        return replace(self, values=jax.vmap(linear)(self.values))


class Samples(Lines):
    """`Lines` whose rows are evenly spaced from t = 0. `times` is the interval between them."""

    def locate(self, t: Time, slack: Time) -> tuple[Array, Array]:
        place, last = t / self.times, len(jax.tree.leaves(self.values)[0]) - 2
        left = jnp.floor(jax.lax.stop_gradient(place)).clip(0, last)
        return left.astype(int), (place - left).clip(0, 1)


class Faded(Curve):
    """`start` plus a share of `change`, which is a curve of the fraction of the `period`."""

    start: Array
    change: Array
    share: Curve
    period: float

    def at(self, t: Time, slack: Time) -> PyTree:
        return self.start + jnp.asarray(self.share(t / self.period), self.start.dtype) * self.change

    def map(self, linear: Linear) -> Curve:
        return replace(self, start=linear(self.start), change=linear(self.change))


class InTurn(Curve):
    """Arrays or curves, one after another. Each has its own time, which starts from 0."""

    parts: Sequence[PyTree]
    starts: Array
    durations: Array

    def at(self, t: Time, slack: Time) -> PyTree:
        own = jnp.clip(t - self.starts, 0, self.durations)
        own = jnp.where(own > self.durations - slack, self.durations, own)
        values = [Tree(part).at(own[i], slack) for i, part in enumerate(self.parts)]
        check_alike(values, self.starts)

        def choose(chosen: Array, *later: Array) -> Array:
            for i, option in enumerate([] if same(chosen, *later) else later, 1):
                chosen = jnp.where(t > self.starts[i] + slack, option, chosen)
            return chosen

        return jax.tree.map(choose, *values)

    def map(self, linear: Linear) -> Curve:
        return replace(self, parts=[mapped(linear, part) for part in self.parts])


class Backwards(Curve):
    """A curve played backwards from `duration`."""

    curve: Curve
    duration: Time

    def at(self, t: Time, slack: Time) -> PyTree:
        own, slack = self.duration - t, jnp.maximum(slack, _ROUNDING * abs(self.duration))
        own = jnp.where(abs(own) < slack, 0, own)
        return self.curve.at(jnp.where((t == 0) & (own == 0), 1e-30, own), slack)  # after a quench

    def map(self, linear: Linear) -> Curve:
        return replace(self, curve=self.curve.map(linear))


def check_alike(values: Sequence[PyTree], times: PyTree) -> None:
    """Raise an error that names the first time at which a value has another shape."""
    outlines: list[PyTree] = [jax.tree.flatten_with_path(value) for value in values]
    first, structure = outlines[0]
    for i, (leaves, other) in enumerate(outlines):
        changes = [
            f"value{jax.tree_util.keystr(path)} goes from {np.shape(a)} to {np.shape(b)}"
            for (path, a), (_, b) in zip(first, leaves, strict=False)
            if np.shape(a) != np.shape(b)
        ]
        if other != structure:
            remedy = "an energy, force or potential must stay one function: put what changes in "
            remedy += "params, or in jax.tree_util.Partial"
            changes = [f"{structure} becomes {other}" + f" ({remedy})" * ("Partial" in str(other))]
        if changes:
            when = f"t = {np.asarray(times)[i]:g}" if is_concrete(times) else f"its part {i + 1}"
            raise ValueError(f"the protocol changes shape at {when}: {changes[0]}")

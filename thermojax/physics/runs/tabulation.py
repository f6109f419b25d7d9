"""Working out a function of time once, rather than at every step.

A protocol is ordinary code, and most of what it returns changes little or not at all. This module
runs its traced operations on all times at once, keeping each value in the cheapest form that is
exact:

- a plain array, if it does not depend on time;
- a `_Series`, if it is small enough to hold for every time;
- a `_Mixture` Σ_m weight_m(t)·term_m, if it is linear in a few small series;
- or else not at all. Those operations are left to be run at each step.

A linear operation on a mixture acts on its terms. So when inputs that fade from one picture to
another meet the input couplings, each picture is multiplied once, and a step only blends fields.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import Float, Int, PyTree

_MOST_TERMS = 16

_LINEAR_IN_FIRST = {
    *("neg", "copy", "copy_p", "broadcast_in_dim", "reshape", "squeeze", "transpose", "rev"),
    *("slice", "gather", "convert_element_type", "reduce_sum", "div", "optimization_barrier"),
}
_BILINEAR = {"mul", "dot_general"}
_LINEAR_IN_ALL = {"add", "add_any", "sub", "concatenate", "stack", "scatter-add", "scatter_add"}


@dataclass(frozen=True, eq=False)
class _Series:
    values: Array  # (times, ...)

    def at(self, index: Array) -> Array:
        return self.values[index]


@dataclass(frozen=True, eq=False)
class _Mixture:
    weights: Float[Array, "times terms"]
    terms: Array  # (terms, ...)

    def at(self, index: Array) -> Array:
        products = [w * term for w, term in zip(self.weights[index], self.terms, strict=True)]
        return sum(products[1:], products[0])


@dataclass(frozen=True, eq=False)
class _Deferred:
    """One of the results of an operation that must be run at each step."""

    equation: JaxprEqn
    operands: Sequence["_Value"]
    position: int


_Value: TypeAlias = PyTree | _Series | _Mixture | _Deferred
_TIMED = (_Series, _Mixture, _Deferred)


def tabulate(
    function: Callable[[Array], PyTree], times: Float[Array, " times"]
) -> Callable[[Int[Array, ""]], PyTree]:
    """`lambda k: function(times[k])`, cheaper. A constant leaf is the same object for every k."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(times[0])
    results = _interpret(traced, [_Series(times)], len(times))

    def at(index: Int[Array, ""]) -> PyTree:
        done: dict[int, list[Array]] = {}

        def read(value: _Value) -> Array:
            if isinstance(value, _Deferred):
                if id(value.operands) not in done:
                    done[id(value.operands)] = _apply(value.equation, *map(read, value.operands))
                return done[id(value.operands)][value.position]
            return value.at(index) if isinstance(value, _Series | _Mixture) else value

        return jax.tree.unflatten(jax.tree.structure(shapes), map(read, results))

    results = [r if isinstance(r, _TIMED) else jnp.asarray(r) for r in results]
    return at


def _apply(equation: JaxprEqn, *operands: PyTree) -> list[Array]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def _interpret(traced: ClosedJaxpr, arguments: Sequence[_Value], count: int) -> list[_Value]:
    jaxpr = traced.jaxpr
    known: dict[Var, _Value] = dict(zip(jaxpr.constvars, traced.consts, strict=True))
    known.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Var | Literal) -> _Value:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _evaluate(equation, [read(atom) for atom in equation.invars], count)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _evaluate(equation: JaxprEqn, operands: list[_Value], count: int) -> Sequence[_Value]:
    timed = [value for value in operands if isinstance(value, _TIMED)]
    if not timed:
        return _apply(equation, *operands)
    if equation.primitive.name in ("jit", "pjit"):
        return _interpret(equation.params["jaxpr"], operands, count)
    mesh = equation.outvars[0].aval.sharding.mesh if equation.outvars else None  # type: ignore[attr-defined]
    if mesh and (mesh.explicit_axes or mesh.manual_axes):  # its types allow no rearranging
        return [_Deferred(equation, operands, i) for i in range(len(equation.outvars))]
    small = all(math.prod(out.aval.shape) <= _MOST_TERMS for out in equation.outvars)  # type: ignore[attr-defined]
    if small and all(isinstance(value, _Series) for value in timed):
        axes = [0 if isinstance(value, _Series) else None for value in operands]
        arrays = [value.values if isinstance(value, _Series) else value for value in operands]
        return [_Series(a) for a in jax.vmap(lambda *a: _apply(equation, *a), axes)(*arrays)]
    if len(equation.outvars) == 1 and not any(isinstance(value, _Deferred) for value in timed):
        mixture = _mix(equation, operands, count)
        if mixture is not None and len(mixture.terms) <= _MOST_TERMS:
            return [mixture]
    return [_Deferred(equation, operands, i) for i in range(len(equation.outvars))]


def _as_mixture(value: _Value, count: int) -> _Mixture:
    if isinstance(value, _Series):
        size, dtype = value.values[0].size, value.values.dtype
        basis = jnp.eye(size, dtype=dtype).reshape(size, *value.values.shape[1:])
        return _Mixture(value.values.reshape(count, size), basis)
    if isinstance(value, _Mixture):
        return value
    return _Mixture(jnp.ones((count, 1), jnp.result_type(value)), jnp.asarray(value)[None])


def _joined(parts: Sequence[_Mixture]) -> _Mixture:
    weights = jnp.concatenate([part.weights for part in parts], axis=1, dtype=parts[0].terms.dtype)
    return _Mixture(weights, jnp.concatenate([part.terms for part in parts]))


def _mix(equation: JaxprEqn, operands: list[_Value], count: int) -> _Mixture | None:
    """The result as a mixture, if the operation is linear in what depends on time."""
    name = equation.primitive.name
    timed = [i for i, value in enumerate(operands) if isinstance(value, _TIMED)]
    floats = [jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in equation.invars]  # type: ignore[attr-defined]
    if not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):  # type: ignore[attr-defined]
        return None
    if name == "select_n":
        return _select(*operands, count=count)
    if not all(floats[i] for i in timed):
        return None

    def through(position: int, others: Sequence[_Value]) -> _Mixture:
        mixture = _as_mixture(operands[position], count)
        before, after = others[:position], others[position + 1 :]
        terms = jax.vmap(lambda term: _apply(equation, *before, term, *after)[0])(mixture.terms)
        return _Mixture(mixture.weights.astype(terms.dtype), terms)

    if (name in _LINEAR_IN_FIRST and timed == [0]) or (name in _BILINEAR and len(timed) == 1):
        return through(timed[0], operands)
    if name in _LINEAR_IN_ALL:
        zeros = [
            jnp.zeros(atom.aval.shape, atom.aval.dtype) if is_float else value  # type: ignore[attr-defined]
            for atom, value, is_float in zip(equation.invars, operands, floats, strict=True)
        ]
        return _joined([through(i, zeros) for i in range(len(operands)) if floats[i]])
    if name in _BILINEAR:
        left, right = (_as_mixture(value, count) for value in operands)
        if len(left.terms) * len(right.terms) <= _MOST_TERMS:
            parts = [through(0, [None, term]) for term in right.terms]
            scaled = zip(parts, right.weights.T, strict=True)
            return _joined([_Mixture(p.weights * w[:, None], p.terms) for p, w in scaled])
    return None


def _select(which: _Value, *cases: _Value, count: int) -> _Mixture | None:
    """One choice for the whole array at each time, as `jnp.where(t < 1, a, b)` makes."""
    if not (isinstance(which, _Series) and which.values.ndim == 1):
        return None
    chosen = which.values.astype(jnp.int32)[:, None]
    parts = [_as_mixture(case, count) for case in cases]
    return _joined(
        [_Mixture(jnp.where(chosen == i, p.weights, 0), p.terms) for i, p in enumerate(parts)]
    )

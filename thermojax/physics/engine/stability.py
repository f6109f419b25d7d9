"""Landscapes that cannot be run, and steps that are too long for the ones that can."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int, PyTree

from thermojax.physics.engine.faults import Failure, code, worst
from thermojax.physics.engine.integrators.base import STABILITY_LIMIT, Integrator
from thermojax.physics.model import Landscape, Params, Physics
from thermojax.physics.model.couplings import Symmetric, neighbour_field, symmetric
from thermojax.physics.model.potential import constants, input_count, onsite_energy
from thermojax.plumbing.parallel import vary_like
from thermojax.plumbing.shapes import Batch, Scalar
from thermojax.plumbing.trees import is_concrete

Rules = dict[tuple[Failure, str], Bool[Array, "..."]]  # whether each is broken, by its message
_LANCZOS_STEPS = 64
_FAR = 1e2, 1e4, 1e6  # where a custom potential is probed
_UNBOUNDED = "the potential is unbounded from below"


def is_unstable(
    landscape: Landscape, x: Batch, dt: PyTree, scheme: Integrator
) -> Bool[Array, " _"]:
    """Whether a step from `x` amplifies errors: μ·Δt·curvature > 2 in some direction.

    This catches runs that oscillate or grow without having overflowed yet. The directions tried
    are each unit's own, here and a step ahead, and the force's, where a growing mode ends up.
    """
    landscape, x, dt = jax.lax.stop_gradient((landscape, x, dt))
    give, force, axis = scheme.compliance(landscape.physics, dt), landscape.force(x), landscape.axis
    longest = jnp.max(jnp.abs(force * give), axis, keepdims=True)
    push = force / jnp.where(longest > 0, longest, 1)
    direction = push * give
    restoring, own = landscape.neighbours(direction), jnp.zeros_like(x)
    if not scheme.implicit:
        restoring += landscape.curvature(x) * direction
        own = jnp.maximum(landscape.curvature(x), landscape.curvature(x + force * give)) * give
    excess = direction * (restoring - STABILITY_LIMIT * push)
    return (jnp.sum(excess, axis) > 0) | jnp.any(own > STABILITY_LIMIT, axis)


def has_linear_units(physics: Physics) -> bool:
    """Whether couplings can remove the potential's floor, as they never can a quartic one's."""
    return physics.potential is None and bool(np.any(np.asarray(physics.j4) == 0))


def _strain(couplings: Symmetric, physics: Physics, units: int, limit: float) -> Scalar:
    """Above 1, the couplings outweigh the units' own springs, far from the origin.

    It is minus the lowest eigenvalue of J over the springs, by Lanczos's method. That is skipped
    if Gershgorin's bound, which is then returned, is already within `limit`.
    """
    if physics.potential is None:
        springs = jnp.where(jnp.equal(physics.j4, 0), physics.j2, jnp.inf).ravel()
    else:
        heights = onsite_energy(physics, jnp.outer(jnp.array([-1, 1]), jnp.full(units, _FAR[-1])))
        springs = heights.min(axis=0) / _FAR[-1] ** 2
    dtype = jax.tree.leaves(couplings)[0].dtype
    softness = jnp.broadcast_to(jax.lax.rsqrt(2.0 * jnp.maximum(springs, 1e-30)), units).astype(
        dtype
    )
    bound = jnp.max(softness * neighbour_field(softness, jax.tree.map(jnp.abs, couplings)))

    def iterate(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        v, behind = last
        w = -softness * neighbour_field(softness * v, couplings) / bound - behind
        diagonal = jnp.sum(w * v)
        w -= diagonal * v
        beside = jnp.linalg.norm(w)
        return (w / jnp.maximum(beside, 1e-30), beside * v), jnp.stack([diagonal, beside])

    def lanczos() -> Scalar:
        v = np.random.default_rng(0).normal(size=units)
        v = vary_like(jnp.asarray(v / np.linalg.norm(v), dtype), bound)
        found = jax.lax.scan(iterate, (v, 0 * v), length=min(2 * units, _LANCZOS_STEPS))[1]
        lower = jnp.diag(found[:, 0]) + jnp.diag(found[:-1, 1], -1)
        return bound * jnp.linalg.eigvalsh(lower, symmetrize_input=False)[-1]

    return jax.lax.cond(bound > limit, lanczos, lambda: bound)


def keep_bounded(params: Params, physics: Physics) -> Params:
    """Shrink the couplings, if need be, so that linear units keep a floor under them."""
    units, most = len(params.biases), 0.99
    strain = _strain(symmetric(params.couplings, units), physics, units, most)
    shrunk = jax.tree.map(lambda j: j / jnp.maximum(strain / most, 1), params.couplings)
    return params._replace(couplings=shrunk)


@jax.jit
def fastest_coupled_rate(params: Params, physics: Physics) -> Scalar:
    """The largest eigenvalue of μJ. A step that is explicit in J must be under 2 over this."""
    units, springs = len(params.biases), Physics(j2=0.5 / physics.mobility, j4=0.0)
    return _strain(
        jax.tree.map(jnp.negative, symmetric(params.couplings, units)), springs, units, 0
    )


def may_lose_floor(physics: Physics) -> bool:
    """Whether `broken_rules` needs to look for the `floor`, as far as can be seen."""
    return bool(physics.potential) or not is_concrete(physics.j4) or has_linear_units(physics)


def not_finite(named: dict[str, PyTree]) -> Rules:
    return {
        (Failure.NOT_FINITE, f"{name} is not finite: it holds NaN or infinity"): ~jnp.array(
            [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(part)]
        ).all()
        for name, part in named.items()
    }


def broken_rules(landscape: Landscape, floor: bool, escaped: Array | bool = False) -> Rules:
    """The rules of `Physics`, for values that it could not see; and those of the `floor`.

    A custom potential's couplings are blamed only once some trajectory has `escaped`.
    """
    landscape = jax.lax.stop_gradient(landscape)
    physics, units = landscape.physics, landscape.field.shape[landscape.axis]
    bad, unbounded = Failure.BAD_CONSTANT, Failure.NO_FLOOR
    rules = {
        (bad, "kT is negative"): jnp.less(physics.kT, 0) | jnp.less(physics.noise_kT, 0),
        (bad, "the mobility is not positive"): jnp.less_equal(physics.mobility, 0),
        (bad, "the mass is negative"): jnp.less(0 if physics.mass is None else physics.mass, 0),
    }
    rules |= not_finite(constants(physics) | {"potential": physics.potential})
    if physics.potential is None:
        linear, j3 = jnp.equal(physics.j4, 0), 0 if physics.j3 is None else physics.j3
        rule = f"{_UNBOUNDED} (every unit needs j4 > 0, or j4 = j3 = 0 and j2 >= 0)"
        rules[unbounded, rule] = jnp.less(physics.j4, 0) | linear & ((physics.j2 < 0) | (j3 != 0))
    for side in (-1.0, 1.0) if floor and physics.potential else ():
        near, middle, far = (onsite_energy(physics, jnp.full((1, units), side * x)) for x in _FAR)
        rule = f"{_UNBOUNDED} (it falls ever further out to x = {side * _FAR[-1]:g})"
        rules[unbounded, rule] = (
            (far < middle) & (middle < near) & (middle - far > 2 * (near - middle))
        )
    if floor:
        rule = (
            f"{_UNBOUNDED} (among the linear units, 2·j2 + J has a negative eigenvalue: weaken "
            "the couplings, or raise j2 or j4)"
        )
        strained = _strain(landscape.couplings, physics, units, 1 + 1e-5) > 1 + 1e-5
        rules[unbounded, rule] = strained & (escaped if physics.potential else True)
    return {name: jnp.any(broken) for name, broken in rules.items()}


def failure_of(rules: Rules) -> Int[Array, "..."]:
    return worst(*(code(cause, broken) for (cause, _), broken in rules.items()))


@jax.jit
def _rules_at_rest(params: Params, physics: Physics) -> Rules:
    return broken_rules(Landscape.of(params, jnp.zeros(input_count(params)), physics), True)


def check_bounded(params: Params, physics: Physics) -> None:
    """Raise a ValueError if the potential is known to be unbounded from below."""
    if is_concrete(params, physics) and may_lose_floor(physics):
        with jax.ensure_compile_time_eval():
            for (_, message), broken in _rules_at_rest(params, physics).items():
                if broken:
                    raise ValueError(message)

"""Landscapes that cannot be run, and steps that are too long for the ones that can."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int, PyTree

from thermojax.physics.engine.faults import Failure, code, worst
from thermojax.physics.engine.integrators.base import Integrator
from thermojax.physics.model import Landscape, Physics
from thermojax.physics.model.bounded import has_linear_units
from thermojax.physics.model.potential import constants, functions, input_count, is_network
from thermojax.plumbing.shapes import Batch
from thermojax.plumbing.trees import all_finite, is_concrete

Rules = dict[tuple[Failure, str], Bool[Array, "..."]]  # whether each is broken, by its message


def is_unstable(
    landscape: Landscape, x: Batch, dt: PyTree, scheme: Integrator
) -> Bool[Array, " _"]:
    """Whether a step from `x` amplifies errors: μ·Δt·curvature > 2 in some direction.

    This catches runs that oscillate or grow without having overflowed yet.
    """
    landscape, x, dt = jax.lax.stop_gradient((landscape, x, dt))
    compliance = scheme.compliance(landscape.physics, dt)
    return landscape.is_unstable(x, compliance, scheme.implicit, scheme.order)


def may_be_unbounded(physics: Physics) -> bool:
    """Whether V might be unbounded below in a way that only a costly `search` would find."""
    if not is_network(physics):
        return False
    return bool(physics.potential) or not is_concrete(physics.j4) or has_linear_units(physics)


def not_finite(named: dict[str, PyTree]) -> Rules:
    return {
        (Failure.NOT_FINITE, f"{name} is not finite: it holds NaN or infinity"): ~all_finite(part)
        for name, part in named.items()
    }


def broken_rules(landscape: Landscape, search: bool, escaped: Array | bool = False) -> Rules:
    """Which rules are broken: `Physics`'s own checks, and that V is bounded below.

    `Physics` cannot check traced values when it is made, so the run checks them here.
    """
    landscape = jax.lax.stop_gradient(landscape)
    physics, bad = landscape.physics, Failure.BAD_CONSTANT
    rules = {
        (bad, "kT is negative"): jnp.less(physics.kT, 0) | jnp.less(physics.noise_kT, 0),
        (bad, "the mobility is not positive"): jnp.less_equal(physics.mobility, 0),
        (bad, "the mass is negative"): jnp.less(0 if physics.mass is None else physics.mass, 0),
    }
    rules |= not_finite(constants(physics) | functions(physics))
    for reason, falls in landscape.ways_to_fall(search, escaped).items():
        rules[Failure.NO_FLOOR, f"the potential is unbounded from below ({reason})"] = falls
    return {name: jnp.any(broken) for name, broken in rules.items()}


def failure_of(rules: Rules) -> Int[Array, "..."]:
    return worst(*(code(cause, broken) for (cause, _), broken in rules.items()))


@jax.jit
def _rules_at_rest(params: PyTree, physics: Physics) -> Rules:
    return broken_rules(Landscape.of(params, jnp.zeros(input_count(params)), physics), True)


def check_bounded(params: PyTree, physics: Physics) -> None:
    """Raise a ValueError if the potential is known to be unbounded from below."""
    if is_concrete(params, physics) and may_be_unbounded(physics):
        with jax.ensure_compile_time_eval():
            for (_, message), broken in _rules_at_rest(params, physics).items():
                if is_concrete(broken) and broken:  # a potential may close over a tracer
                    raise ValueError(message)

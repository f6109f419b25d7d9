"""Going on from a trained computer that listens: the way back from `Blueprint.built`."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from thermojax.computers.computer import Computer
from thermojax.physics.model.couplings import mirrored, values
from thermojax.recipes.listening.ear import Ear
from thermojax.recipes.listening.network import FED, FIRST_SHARPNESS, TYPICAL, Blueprint, Network
from thermojax.recipes.listening.planning import dense, slow_parts

_ROUNDING = 1e-3  # of an array's largest number: more than the way there and back can change it
_QUICKEST = 1e-3  # the least share by which a slow unit's time is taken to exceed a frame


def taken_apart(
    computer: Computer, blueprint: Blueprint, resonators: int, frame: int, direct: bool
) -> tuple[Network, Ear | None, Blueprint]:
    """Recover the network, resonators and blueprint that build a computer in reduced units."""
    params = dense(computer, computer.params)
    rest = np.asarray(computer.start.positions(), np.float32)
    mass = np.broadcast_to(0 if computer.physics.mass is None else computer.physics.mass, len(rest))
    friction = np.broadcast_to(1 / np.asarray(computer.physics.mobility), len(rest))
    if not mass.all():
        raise _unlike("some units have no mass")
    ear = None
    if resonators:
        blueprint = replace(blueprint, height=float(rest[0]))
        wires = np.asarray(params.input_couplings)[:, :resonators].sum(axis=0)
        if np.ptp(rest[:resonators]) or rest[0] <= 0 or np.any(wires <= 0):
            raise _unlike(f"the first {resonators} units are no resonators")
        motion = mass[:resonators], friction[:resonators]
        ear = Ear.of(*motion, wires, blueprint.height, blueprint.physics)

    parts, slow = slow_parts(params, resonators, direct), slice(resonators, None)
    to_ear, rest_of_slow = jnp.asarray(parts.to_ear), jnp.asarray(rest[slow])
    felt = parts.couplings - values(mirrored(blueprint.giving_way(to_ear)))
    network = Network(
        to_ear / (blueprint.ear_stiffness * TYPICAL) ** 0.5,
        jnp.asarray(parts.fed / FED),
        felt / (2**0.5 * TYPICAL),
        rest_of_slow,
        jnp.log(np.maximum(friction[slow] / (TYPICAL * frame) - 1, _QUICKEST)),
        jnp.log(2 * mass[slow] / (friction[slow] * frame)),
        jnp.asarray(math.log(FIRST_SHARPNESS)),
    )
    network = jax.tree.map(lambda array: array.astype(jnp.float32), network)
    holding = blueprint.holding(network.rest, to_ear, jnp.asarray(parts.couplings))
    blueprint = replace(blueprint, extra_bias=parts.biases - holding)

    again, physics, _ = blueprint.built(network, ear, frame, computer.schema.inputs)
    if not np.allclose(physics.mobility * friction, 1, atol=2 * _QUICKEST):
        raise _unlike(f"some slow units are quicker than a frame of {frame} samples")
    for name, ours, theirs in zip(params._fields, again, params, strict=True):
        if jnp.abs(values(ours) - values(theirs)).max() > _ROUNDING * jnp.abs(values(theirs)).max():
            raise _unlike(f"its {name} are not those of {resonators} resonators and slow units")
    return network, ear, blueprint


def _unlike(reason: str) -> ValueError:
    return ValueError(
        f"this recipe cannot go on from this start, since {reason}: it must be of the form that a "
        "SignalRecipe trains, with the same frame, resonators and physics (j2, j3, j4, kT)"
    )

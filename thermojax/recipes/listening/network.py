"""The slow units as training sees them: time is in frames, and each resonator is only its mean.

Pushed by the force f, a resonator gives way by f/k. So couplings W to the ear add −WᵀW/k to the
couplings among the slow units. The real ones make up for that, and the diagonal softens each unit.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree, Shaped

from thermojax.physics.model import Params, Physics
from thermojax.physics.model.couplings import matmul, mirrored, values
from thermojax.plumbing.shapes import Key
from thermojax.recipes.listening.ear import Ear
from thermojax.recipes.listening.units import holding_bias, nearest_firm_place, stiffness

TYPICAL = 15.0  # the stiffness of a slow unit, which sets the size of everything else
FED = 2 * TYPICAL  # the typical size of a coupling to an input
FIRST_SHARPNESS = 1.5


class Network(NamedTuple):
    """What training adjusts, all of a size near 1. The biases follow from the `rest`.

    Attributes:
        heard: The couplings from the resonators to the slow units.
        fed: The couplings from the inputs to the slow units.
        couplings: The effective couplings among the slow units, before they are made symmetric.
        rest: Each unit's position in silence.
        slowness: The log friction.
        heaviness: The log mass, relative to half the friction × a frame.
        sharpness: The log of the factor that turns outputs into logits.
    """

    heard: Float[Array, "resonators units"]
    fed: Float[Array, "channels units"]
    couplings: Float[Array, "units units"]
    rest: Float[Array, " units"]
    slowness: Float[Array, " units"]  # the friction is that of 1 + exp(this) frames
    heaviness: Float[Array, " units"]
    sharpness: Float[Array, ""]  # of the softmax

    @classmethod
    def drawn(
        cls,
        key: Key,
        resonators: int,
        channels: int,
        hidden: int,
        outputs: int,
        frames: int,
        physics: Physics = Physics(),
    ) -> "Network":
        """A random network. Its first units each follow the cube root of one resonator's power."""
        units, (ear, fed, bonds, rests) = hidden + outputs, jax.random.split(key, 4)
        ones = min(resonators, hidden // 2)
        heard = 0.1 * jax.random.normal(ear, (resonators, units)) / max(resonators, 1) ** 0.5
        heard = heard.at[:, :ones].set(0.64 * jnp.eye(resonators, ones)).at[:, hidden:].set(0)
        longest = max(frames / 3, 2)
        times = np.r_[np.full(ones, 0.3), np.geomspace(0.5, longest, hidden - ones)]
        rest = (1.5 * jax.random.normal(rests, (units,))).at[:ones].set(0.8).at[hidden:].set(0)
        rest += jnp.where(rest < 0, -1, 1) * nearest_firm_place(physics)
        firm = jnp.sqrt(stiffness(physics, rest) / TYPICAL).clip(max=1)  # so that rest is stable
        network = cls(
            heard,
            jax.random.normal(fed, (channels, units)).at[:, hidden:].set(0)
            / max(channels, 1) ** 0.5,
            0.3 * jax.random.normal(bonds, (units, units)) * jnp.outer(firm, firm) / units**0.5,
            rest,
            jnp.log(np.r_[times, np.full(outputs, 3 * longest)]),
            jnp.zeros(units),
            jnp.log(FIRST_SHARPNESS),
        )
        return jax.tree.map(lambda array: array.astype(jnp.float32), network)

    def motion(self, frame: int = 1) -> dict[str, Any]:
        """Each unit's mobility and mass, with time in units of which a frame has `frame`."""
        friction = TYPICAL * (1 + jnp.exp(self.slowness)) * frame
        return {"mobility": 1 / friction, "mass": friction * frame / 2 * jnp.exp(self.heaviness)}


class Parts(NamedTuple):
    """The slow units' real parameters, or a mask of them. The `couplings` go both ways."""

    to_ear: Shaped[Array | np.ndarray, "resonators units"]
    fed: Shaped[Array | np.ndarray, "channels units"]
    couplings: Shaped[Array | np.ndarray, "units units"]
    biases: Shaped[Array | np.ndarray, " units"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blueprint:
    """All that a `Network` leaves unsaid, and that training does not change.

    Attributes:
        physics: One unit's potential, and the bath.
        height: The resonators' x₀.
        extra_bias: Each slow unit's bias beyond what holds it at its rest.
        free: The parts that may change, or None for all.
        fixed: The values of the others.
    """

    physics: Physics = Physics()
    height: PyTree = 1.0
    extra_bias: PyTree = 0.0
    free: Parts | None = None
    fixed: Parts | None = None

    @property
    def ear_stiffness(self) -> Array:
        return stiffness(self.physics, self.height)

    def parts(self, network: Network) -> tuple[Parts, Array]:
        """The real parameters, and how far each bias is from holding its unit at rest."""
        to_ear = self._unless_fixed("to_ear", network.heard * (self.ear_stiffness * TYPICAL) ** 0.5)
        fed = self._unless_fixed("fed", FED * network.fed)
        felt = (network.couplings + network.couplings.T) * (TYPICAL / 2**0.5)
        couplings = self._unless_fixed("couplings", mirrored(felt + self.giving_way(to_ear)))
        holding = self.holding(network.rest, to_ear, couplings)
        extra = jnp.broadcast_to(jnp.asarray(self.extra_bias, holding.dtype), holding.shape)
        if self.free is not None and self.fixed is not None:
            extra = jnp.where(self.free.biases, extra, self.fixed.biases - holding)
        biases = self._unless_fixed("biases", holding + extra)
        return Parts(to_ear, fed, couplings, biases), extra

    def giving_way(self, to_ear: PyTree) -> Array:
        """WᵀW/k, by which the resonators' compliance lowers the couplings among the slow units."""
        return matmul(to_ear.T, to_ear) / self.ear_stiffness

    def holding(self, rest: Array, to_ear: PyTree, couplings: PyTree) -> Array:
        """The biases that leave no force on the slow units at `rest`."""
        pull = matmul(couplings, rest) + self.height * to_ear.sum(axis=0)
        return holding_bias(self.physics, rest) - pull

    def felt(self, network: Network) -> tuple[Params, Physics]:
        """The slow units' effective parameters and physics, with the resonators eliminated.

        Their inputs are the resonators' shifts, and then the signal.
        """
        parts, extra = self.parts(network)
        given = self.giving_way(parts.to_ear)
        softened = self.physics.j2 - jnp.diag(given) / 2
        physics = replace(self.physics, j2=softened, **network.motion())
        couplings = parts.couplings - values(mirrored(given))
        biases = holding_bias(physics, network.rest) - matmul(couplings, network.rest) + extra
        fed = jnp.vstack([parts.to_ear * self.height, parts.fed])
        return Params(fed, couplings, biases), physics

    def built(
        self, network: Network, ear: Ear | None, frame: int, channels: int
    ) -> tuple[Params, Physics, Array]:
        """The whole computer's parameters, physics and resting positions."""
        (to_ear, fed, couplings, biases), _ = self.parts(network)
        motion, rest, count = network.motion(frame), network.rest, len(to_ear)
        fed = fed if len(fed) else jnp.zeros((channels, len(rest)), rest.dtype)
        if ear is not None:
            (wires, _, own_biases), ringing = ear.built(self.height, channels, self.physics)
            among_ear = jnp.zeros((count, count), rest.dtype)
            fed = jnp.hstack([wires, fed])
            couplings = jnp.block([[among_ear, to_ear], [to_ear.T, couplings]])
            biases = jnp.r_[own_biases - matmul(jnp.asarray(to_ear), rest), biases]
            motion = {name: jnp.r_[getattr(ringing, name), motion[name]] for name in motion}
            rest = jnp.r_[jnp.full(count, self.height, rest.dtype), rest]
        params = Params(fed, jnp.triu(couplings, 1), jnp.asarray(biases))
        return params, replace(self.physics, **motion), rest

    def _unless_fixed(self, name: str, wanted: PyTree) -> Array:
        if self.free is None:
            return wanted
        return jnp.where(getattr(self.free, name), wanted, getattr(self.fixed, name))

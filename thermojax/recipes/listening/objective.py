"""What the slow units are trained to do."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from thermojax.hardware.device import Imperfections, fabricate
from thermojax.physics.engine.integrators.trapezoid import Trapezoid
from thermojax.physics.model import Clock, Params, Physics
from thermojax.physics.model.couplings import matmul
from thermojax.physics.model.potential import in_kT, input_count, onsite_curvature
from thermojax.physics.running.drive import drive
from thermojax.physics.running.protocols import sampled
from thermojax.physics.running.readout import read_out
from thermojax.physics.running.simulate import simulate
from thermojax.plumbing.shapes import Key, Number, Scalar
from thermojax.plumbing.trees import STATIC
from thermojax.recipes.listening.network import TYPICAL, Blueprint, Network
from thermojax.recipes.listening.units import stiffness

COARSE: PyTree = {"integrator": Trapezoid(), "noise": "two-point"}
_LEAST_STIFFNESS = 0.05  # of any mode at rest, as a share of its units' own
_WAIT = Clock(50.0, 1.0)
_PUSH_PRICE, _SOFTNESS_PRICE = 650.0, 30.0
_DOUBT = 0.02  # label smoothing: the share of each label that is spread over all the classes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Heeding:
    """The objective for batches of frames `(B, T, features)`, when each is read, and the targets.

    Each run starts with some of the thermal fluctuations about the resting state. The loss has
    penalties for a resting state that is nearly unstable, and for detuning the resonators.

    Attributes:
        blueprint: What makes a computer of the network.
        flaws: The process variation and non-idealities, from which each batch gets a chip.
        ear_work: The mean work on the resonators, in kT.
        outputs: How many units are read.
        steps: The integration steps for each frame.
        hold: Whether silence must change nothing. Half the runs then begin after a long wait, and
            every answer must last through all the frames after it is due.
    """

    blueprint: Blueprint
    flaws: Imperfections | None
    ear_work: Number
    outputs: int = field(metadata=STATIC)
    steps: int = field(metadata=STATIC)
    hold: bool = field(metadata=STATIC)

    @property
    def physics(self) -> Physics | None:
        """The physics that a checkpoint identifies the run by, or None if it is the paper's."""
        return None if self.blueprint.physics == Physics() else self.blueprint.physics

    def __call__(self, key: Key, network: Network, batch: PyTree) -> tuple[Scalar, Network]:
        return jax.value_and_grad(lambda each: self.loss_and_heat(key, each, batch)[0])(network)

    def loss_and_heat(self, key: Key, network: Network, batch: PyTree) -> tuple[Scalar, Scalar]:
        """The loss, and the mean work of a recording in kT, which is what the budget limits."""
        frames, due, targets = batch
        jiggling, making, waiting, running = jax.random.split(key, 4)
        timing, reading = jax.random.split(jax.random.fold_in(making, 1))
        (params, physics), rest = self.blueprint.felt(network), network.rest
        softness, jiggle = self._at_rest(jiggling, params, physics, rest, len(frames))
        if self.flaws:
            chip = fabricate(making, self.flaws, params, physics)
            params, physics = chip.program(params), chip.jittered(timing)

        x0 = rest[None] + jiggle
        if self.hold:
            half = len(x0) // 2
            x0 = x0.at[:half].set(self._after_silence(waiting, params, physics, rest, x0[:half]))
        protocol = params, sampled(jnp.pad(frames, ((0, 0), (1, 0), (0, 0))), 1.0, 1), physics
        clock = Clock(frames.shape[1], 1 / self.steps)
        run = drive(running, protocol, x0, clock=clock, save="path", **COARSE)
        path = run.path[:, self.steps :: self.steps]

        blur = self.flaws.readout_noise if self.flaws else None
        errors = _errors(read_out(reading, path[..., -self.outputs :], blur), targets, network)
        times = jnp.arange(frames.shape[1])[None]
        read = times >= due[:, None] if self.hold else times == due[:, None]
        prices = _PUSH_PRICE * self._detuning(network, path) + _SOFTNESS_PRICE * softness
        work = in_kT(run.work.mean(), self.blueprint.physics.kT) + self.ear_work
        return errors.mean(axis=1, where=read).mean() + prices, work

    def _detuning(self, network: Network, path: Array) -> Scalar:
        """The mean square of how far the slow units push a resonator, as a share of its x₀."""
        blueprint = self.blueprint
        to_ear = blueprint.parts(network)[0].to_ear
        pushed = matmul(path - network.rest[None, None], to_ear.T)
        shares = pushed / blueprint.ear_stiffness / blueprint.height
        return jnp.sum(jnp.mean(shares**2, (0, 1))) / max(len(to_ear), 1)

    def _after_silence(
        self, key: Key, params: Params, physics: Physics, rest: Array, x0: Array
    ) -> Array:
        """Where a long wait leaves the units. No mobility changes that, so all are made quick."""
        friction = lax.stop_gradient(0.7 * stiffness(self.blueprint.physics, rest) + 0.3 * TYPICAL)
        quick = replace(physics, mobility=1 / friction, mass=friction / 100)
        silence = jnp.zeros((len(x0), input_count(params)), x0.dtype)
        return simulate(key, params, silence, physics=quick, clock=_WAIT, x0=x0, **COARSE).final

    def _at_rest(
        self, key: Key, params: Params, physics: Physics, rest: Array, count: int
    ) -> tuple[Array, Array]:
        """How far the normal modes fall short of the least stiffness, and thermal displacements."""
        root = jnp.sqrt(stiffness(self.blueprint.physics, rest))
        springs = jnp.diag(onsite_curvature(physics, rest))
        hessian = (jnp.asarray(params.couplings) + springs) / jnp.outer(root, root)
        values, modes = jnp.linalg.eigh(lax.stop_gradient(hessian))
        of_modes = jnp.sum(modes * matmul(hessian, modes), axis=0)
        shortfall = jnp.maximum(_LEAST_STIFFNESS - of_modes, 0)
        normal, waited = jax.random.split(key)
        sizes = jax.random.uniform(waited, (count, 1)) / jnp.maximum(values, 0.1)[None]
        draws = jnp.sqrt(sizes) * jax.random.normal(normal, sizes.shape)
        jiggle = matmul(draws, modes.T) / root[None]
        return jnp.sum(shortfall**2), lax.stop_gradient(jiggle).astype(rest.dtype)


def _errors(outputs: Array, targets: Array, network: Network) -> Array:
    """For each row and frame: the cross-entropy, or the mean squared error."""
    if targets.ndim > 1:
        return jnp.mean((outputs - targets[:, None]) ** 2, axis=-1)
    classes = outputs.shape[-1]
    wanted = (1 - _DOUBT) * jax.nn.one_hot(targets, classes) + _DOUBT / classes
    return -jnp.sum(wanted[:, None] * jax.nn.log_softmax(jnp.exp(network.sharpness) * outputs), -1)

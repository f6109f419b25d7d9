"""The paper's estimate of an answer's energy, and the thermodynamic advantage (Eq. 11)."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from thermojax.computers.accounting import Feed
from thermojax.computers.computer import Computer, check_computer
from thermojax.physics.model.couplings import each_bond_once, listed
from thermojax.physics.model.landscape import energy
from thermojax.physics.model.potential import mean_kT, require_network, unit_count
from thermojax.plumbing.trees import working_dtype

BOLTZMANN = 1.380649e-23  # J/K
_PROBES = 8  # random states and inputs, at one of which any real coupling will show


class EnergyBudget(NamedTuple):
    """The paper's estimate for ideal hardware, in kT. It leaves out reading the outputs.

    For a computer that starts from x = 0, it also leaves out that reset, and switching the input
    off. A stream classifier needs neither, and its mean heat is the work on its units.
    `bill` counts them all.

    Attributes:
        inputs: The cost of presenting the inputs: |u| kT each, and per coupling if they fan out.
        couplings: The sum of the magnitudes of all couplings and biases; zero if they are built in.
        heat: The measured heat.
        total: The sum of those three.
        digital: The energy of the digital network's multiply-accumulate operations, in kT.
        advantage: The thermodynamic advantage, `digital / total`.
    """

    inputs: float
    couplings: float
    heat: float
    total: float
    digital: float
    advantage: float


def input_work(feed: Feed, fan_out: bool) -> float:
    """The paper's rule, in kT: |u| for each input, and with `fan_out` for each unit that it feeds.

    A signal pays for each of its samples.
    """
    samples = tuple(range(1, feed.inputs.ndim - 1))
    typical = np.nansum(np.abs(feed.inputs), axis=samples).mean(axis=0, dtype=float)
    return float(np.sum(typical * (_units_fed(feed) if fan_out else 1)))


def _units_fed(feed: Feed) -> np.ndarray:
    """For each input, how many units' forces depend on it."""
    params, physics, inputs = feed
    if physics.energy is None:
        return np.bincount(listed(params.input_couplings)[0][:, 0], minlength=inputs.shape[-1])
    rng, dtype = np.random.default_rng(0), working_dtype(params)
    states = rng.normal(size=(_PROBES, unit_count(params, physics))).astype(dtype)
    rows = rng.normal(size=(_PROBES, inputs.shape[-1])).astype(dtype)
    slope = jax.grad(lambda x, row: energy(params, x, row, physics=physics))
    mixed = np.asarray(jax.vmap(jax.jacfwd(slope, argnums=1))(states, rows))
    return np.any(mixed != 0, axis=0).sum(axis=0)


def energy_budget(
    computer: Computer,
    raw: ArrayLike,
    heat: float,
    multiply_accumulates: int,
    *,
    fan_out: bool = True,
    supplied_couplings: bool = True,
    joules_per_mac: float = 1e-12,
    kelvin: float = 300.0,
) -> EnergyBudget:
    """The paper's estimate of one trajectory's energy, against a digital network's (Eq. 11).

        total = Σ_a n_a ⟨|u_a|⟩ + Σ |θ|/kT + heat

    Here n_a is the number of units that input a drives, and θ runs over the couplings and biases.
    Nothing is simulated. The hardware is ideal, and the defaults are its worst case.

    Args:
        computer: A computer with the paper's network.
        raw: Typical raw examples, such as `(B, inputs)`.
        heat: The computer's mean heat in kT, which is `evaluate(...)["heat"]["mean"]`.
        multiply_accumulates: The number of operations that the digital network takes for an answer.
        fan_out: Whether each input must be replicated for every unit that it is coupled to, as by
            default. Otherwise n_a = 1.
        supplied_couplings: Whether work must supply the couplings and biases, as by default.
            Otherwise they are built in, and cost nothing.
        joules_per_mac: The energy of a digital multiply-accumulate, in joules. By default 1e-12.
        kelvin: The temperature, to convert joules to kT. By default 300.

    Returns:
        An `EnergyBudget`, with each term in kT, and the ratio of the digital energy to their total.

    Raises:
        ValueError: If kT, `kelvin` or `joules_per_mac` is not positive, the examples do not fit, or
            the physics has a user's `energy` or `force`.
    """
    check_computer(computer)
    require_network(computer.physics, "energy_budget")
    if min(joules_per_mac, kelvin, kT := mean_kT(computer.physics)) <= 0:
        raise ValueError("an energy budget needs a positive kT, kelvin and joules_per_mac")
    w, j, b = computer.params
    inputs = input_work(Feed(computer.params, computer.physics, computer._batch(raw)), fan_out)
    w, j = listed(w)[1], listed(each_bond_once(j))[1]
    magnitude = sum(np.abs(np.asarray(a, float)).sum() for a in (w, j, b)) / kT
    couplings = float(magnitude) if supplied_couplings else 0.0
    total = inputs + couplings + heat
    digital = multiply_accumulates * joules_per_mac / (BOLTZMANN * kelvin)
    return EnergyBudget(
        inputs, couplings, heat, total, digital, digital / total if total else np.inf
    )

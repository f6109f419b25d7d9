"""Guide trajectories: the idealised paths that the student learns to follow.

A guide is a computer with no couplings, at zero temperature, whose biases b⁰ push each unit
towards the teacher's activation. Each unit's path thus depends on one number, and the family of
such paths spans only a few directions in time. `PathTable` exploits both facts.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from thermojax.physics.model.bonds import Bonds
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Params, Physics, require_network
from thermojax.physics.running.simulate import simulate
from thermojax.plumbing.trees import working_dtype


def guide_paths(
    biases: ArrayLike, *, physics: Physics = Physics(), clock: Clock = Clock()
) -> Float[Array, "*batch times units"]:
    """The paths of the paper's guide: uncoupled units at zero temperature, from x = 0.

        dx_i/dt = −μ (U′(x_i) + b⁰_i)

    A positive bias pushes x down, so the biases for activations A are b⁰ = −c·A.

    Args:
        biases: b⁰, `(N,)` or a batch `(B, N)`.
        physics: The units, by default the paper's. Its temperature is ignored.
        clock: The observation time and the step, which make K steps. By default 0.2 and 0.001.

    Returns:
        The positions at every step, `(K + 1, N)` or `(B, K + 1, N)`.

    Raises:
        ValueError: If the physics has a user's `energy` or `force`.
        DivergenceError: If the step is too long for these biases.

    >>> guide_paths(jnp.array([-150.0, 150.0]))[-1].round(1).tolist()  # doctest: +NUMBER
    [3.3, -3.3]
    """
    require_network(physics, "guide_paths")
    units, dtype = np.shape(biases)[-1], working_dtype(biases)
    options: PyTree = {"clock": clock, "save": "path", "noise": "two-point"}
    cold = dataclasses.replace(physics, kT=0.0, injected_kT=None)
    path = simulate(
        jax.random.key(0), uncoupled(units, dtype), biases, physics=cold, **options
    ).path
    assert path is not None
    return path


def uncoupled(units: int, dtype: DTypeLike = float) -> Params:
    """Units with no couplings between them, whose inputs are their biases."""
    each = np.arange(units).repeat(2).reshape(-1, 2)
    return Params(
        Bonds(each, jnp.ones(units, dtype), inputs=units),
        Bonds([], jnp.zeros(0, dtype)),
        jnp.zeros(units, dtype),
    )


def biases_to_reach(
    positions: Float[np.ndarray, "batch units"], physics: Physics, clock: Clock
) -> Float[np.ndarray, "batch units"]:
    """The guide biases `(B, N)` whose paths end at `positions`, by interpolation."""
    reach = 8.0
    while True:  # the response is monotonic: widen the grid until it covers the positions
        grid = reach * np.linspace(1, -1, 513) ** 3
        tiled = np.tile(grid[:, None], (1, positions.shape[1]))
        ends = np.asarray(guide_paths(tiled, physics=physics, clock=clock)[:, -1])
        if np.all((ends[0] <= positions) & (positions <= ends[-1])):
            columns = zip(positions.T, ends.T, strict=True)
            return np.column_stack([np.interp(wanted, end, grid) for wanted, end in columns])
        reach *= 2


class PathTable(NamedTuple):
    """Guide paths in a few orthonormal functions of time, tabulated against the bias.

    The first function is the constant 1/√K, so all the others sum to zero over the K steps.

    Attributes:
        coefficients: `(biases, N or 1, rank)`, with one column if all units are alike.
        origin: The first bias in the table.
        spacing: The distance between its biases.
        error: A bound on the error of any Σ_k x_i x_j, relative to the largest such sum. It is
            taken halfway between tabulated biases, where interpolation is worst.
    """

    coefficients: Float[Array, "biases columns rank"]
    origin: Array
    spacing: Array
    error: Array

    def lookup(
        self, biases: Float[Array | np.ndarray, "batch units"]
    ) -> Float[Array, "batch rank units"]:
        """Coefficients `(B, rank, N)` for biases `(B, N)`; NaN outside the table's range."""
        position = (biases - self.origin) / self.spacing
        size, columns, _ = self.coefficients.shape
        below = jnp.clip(position.astype(jnp.int32), 0, size - 2)
        column = (jnp.arange(biases.shape[-1]) % columns)[None]
        low, high = self.coefficients[below, column], self.coefficients[below + 1, column]
        weight = jnp.where((position >= 0) & (position <= size - 1), position - below, jnp.nan)
        return jnp.swapaxes(low + weight[..., None] * (high - low), -1, -2)


def tabulate(biases: ArrayLike, physics: Physics, clock: Clock, tolerance: float) -> PathTable:
    """The table of lowest rank that covers `biases` with an error of at most `tolerance`."""
    low, high = float(np.asarray(biases).min()), float(np.asarray(biases).max())
    margin = 1e-3 * (max(-low, high) or 1.0)
    alike = physics.potential is None and not any(np.ndim(a) for a in jax.tree.leaves(physics))
    columns, dtype = 1 if alike else np.shape(biases)[-1], working_dtype(biases)
    size, best = 2048 if alike else 256, np.inf
    while best == np.inf or size * columns * clock.steps <= 2**25:
        grid = np.linspace(low - margin, high + margin, 2 * size - 1)
        tiled = jnp.asarray(np.tile(grid[:, None], (1, columns)), dtype)
        paths = np.asarray(guide_paths(tiled, physics=physics, clock=clock), np.float64)
        paths = paths[:, :-1].swapaxes(1, 2)  # (biases, columns, K)
        basis = _basis(paths.reshape(-1, clock.steps))
        exact = paths @ basis
        knots = exact[::2]

        # At each rank: the error of interpolating what is kept, and the length of what is dropped.
        # The dropped part is orthogonal to the kept, so it enters a product only squared.
        between = exact[1::2]
        dropped = np.cumsum(between[..., ::-1] ** 2, axis=-1).max(axis=(0, 1))[::-1]
        interpolation = np.cumsum(((knots[:-1] + knots[1:]) / 2 - between) ** 2, axis=-1).max(
            axis=(0, 1)
        )
        errors = 2 * np.sqrt(interpolation / dropped[0]) + np.append(dropped[1:], 0) / dropped[0]
        if (best := errors.min()) <= tolerance / 2:  # leave truncation its share
            rank = 1 + int(np.argmax(errors <= tolerance))
            parts = knots[..., :rank], grid[0], grid[2] - grid[0], errors[rank - 1]
            return PathTable(*(jnp.asarray(part, dtype) for part in parts))
        size *= 2
    raise ValueError(
        f"these guide paths cannot be compressed to a tolerance of {tolerance:g} (the best is "
        f"{2 * best:.1e}): raise it, or use gradient='analytic'"
    )


def _basis(paths: Float[np.ndarray, "paths steps"]) -> Float[np.ndarray, "steps steps"]:
    """Orthonormal columns: the constant, then the paths' principal directions."""
    steps = paths.shape[1]
    centred = paths - paths.mean(axis=1, keepdims=True)
    directions = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    basis = np.linalg.qr(np.column_stack([np.ones(steps), directions[:, :-1]]))[0]
    return basis * np.sign(basis[0, 0])

"""Measuring a device's physics from recordings of it.

An Euler step is linear in μ·J2, μ·J3, μ·J4 and μ, with Gaussian noise of variance 2 μ kT Δt. So
the constants that make the recorded paths most probable follow from a least-squares fit, and their
standard errors from its covariance.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from thermojax.physics.model.clock import Clock
from thermojax.physics.model.couplings import neighbour_field
from thermojax.physics.model.potential import Landscape, Params, Physics, check_shapes
from thermojax.physics.trees import cast, working_dtype


class Calibration(NamedTuple):
    """What `calibrate` returns.

    Attributes:
        physics: The most likely constants.
        errors: The standard error of each, by name.
    """

    physics: Physics
    errors: dict[str, float | np.ndarray]


def calibrate(
    params: Params,
    paths: ArrayLike,
    inputs: ArrayLike,
    *,
    clock: Clock = Clock(),
    per_unit: bool = False,
    cubic: bool = False,
) -> Calibration:
    """Recover J2, J4, μ and kT of overdamped units, with standard errors.

    The errors are statistical. Sampling adds a relative bias of about μ·Δt·V″/2, and read-out
    noise another, so record finely and cleanly.

    Args:
        params: What was programmed. Their known forces set the unit of energy, so must not all
            be zero: paths alone cannot tell a stiff, hot, slow device from a soft, cold, fast one.
        paths: `(B, K + 1, N)` or `(K + 1, N)`: every unit, sampled every `clock.dt`.
        inputs: `(B, inputs)` or `(inputs,)`, as they were applied.
        clock: The length of a recording, and the time between samples.
        per_unit: Whether each unit gets its own J2, J4 and μ. They always share kT.
        cubic: Whether to fit J3 too.
    """
    check_shapes(params, Physics(), inputs)
    x, units = np.asarray(paths, float), len(params.biases)
    if x.shape != (expected := (*np.shape(inputs)[:-1], clock.steps + 1, units)):
        raise ValueError(f"paths must have shape {expected}, not {x.shape}")
    if not (np.isfinite(x).all() and np.isfinite(inputs).all()):
        raise ValueError("the paths or the inputs hold NaN or infinity")
    here = x[..., :-1, :]
    params, rows, states = cast((params, np.asarray(inputs), here), working_dtype(params))
    landscape = Landscape.of(params, rows[..., None, :], Physics())
    known = np.asarray(landscape.field, float) + np.asarray(
        neighbour_field(states, landscape.couplings)
    )
    slopes = {"j2": 2 * here, "j4": 4 * here**3} | ({"j3": 3 * here**2} if cubic else {})
    groups = units if per_unit else 1
    terms = np.stack([term.reshape(-1, groups) for term in (known, *slopes.values())], axis=-1)
    speeds = -np.diff(x, axis=-2).reshape(-1, groups) / clock.dt
    fits = [_fit(terms[:, i], speeds[:, i], clock.dt) for i in range(groups)]
    estimates, errors = (
        dict(zip(("mobility", *slopes, "kT"), np.transpose(part), strict=True))
        for part in zip(*fits, strict=True)
    )
    weights = (errors["kT"] / errors["kT"].max()) ** -2
    estimates["kT"] = np.average(estimates["kT"], weights=weights)
    errors["kT"] = errors["kT"].max() / weights.sum() ** 0.5
    if np.any(estimates["mobility"] < 4 * errors["mobility"]):
        raise ValueError(
            "the paths show no clear response to the programmed forces: record more, push harder, "
            "or check that the parameters and inputs are those that were applied"
        )
    estimates["j4"] = np.maximum(estimates["j4"], 1e-6 * errors["j4"])  # linear units stay bounded
    estimates, errors = jax.tree.map(lambda a: a.item() if a.size == 1 else a, (estimates, errors))
    return Calibration(Physics(**estimates), errors)


def _fit(
    terms: Float[np.ndarray, "samples terms"], speeds: Float[np.ndarray, " samples"], dt: float
) -> tuple[np.ndarray, np.ndarray]:
    """μ, the on-site coefficients and kT; and their errors. The first term is the known force."""
    sizes = np.sqrt(np.mean(terms**2, axis=0))
    scaled = terms / np.where(sizes > 0, sizes, 1)
    if len(speeds) <= terms.shape[1] or np.linalg.cond(scaled.T @ scaled) > 1e12:
        raise ValueError(
            "these paths cannot determine the physics: each fitted unit needs a known force from "
            "a bias, an input or a coupling, and room to move"
        )
    solution = np.linalg.lstsq(scaled, speeds)[0]
    freedom = len(speeds) - len(solution)
    variance = np.sum((speeds - scaled @ solution) ** 2) / freedom
    # All that is measured is μ times something. The last of these is μ·kT.
    products = np.append(solution / sizes, variance * dt / 2)
    covariance = np.zeros((len(products),) * 2)
    covariance[:-1, :-1] = variance * np.linalg.inv(scaled.T @ scaled) / np.outer(sizes, sizes)
    covariance[-1, -1] = 2 * products[-1] ** 2 / freedom
    mobility = products[0]
    jacobian = np.eye(len(products)) / mobility
    jacobian[:, 0] = np.append(1, -products[1:] / mobility**2)
    errors = np.sqrt(np.diag(jacobian @ covariance @ jacobian.T))
    return np.append(mobility, products[1:] / mobility), errors

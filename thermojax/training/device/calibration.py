"""Measuring a device's physics from recordings of it.

An Euler-Maruyama step is linear in μ·J2, μ·J3, μ·J4 and μ, with Gaussian noise of variance
2 μ kT Δt. So the constants that make the recorded paths most probable follow from a least-squares
fit, and their standard errors from its covariance.
"""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from thermojax.physics.model.clock import Clock
from thermojax.physics.model.network import Network
from thermojax.physics.model.potential import Params, Physics, check_shapes
from thermojax.plumbing.trees import cast, working_dtype
from thermojax.training.device.misfit import is_significant, misfit


class Calibration(NamedTuple):
    """What `calibrate` returns. It unpacks to `physics, errors`.

    Attributes:
        physics: The maximum-likelihood constants. Each is a number, or `(N,)` if fitted per unit.
        errors: The standard error of each, in the same shape and units, under `"mobility"`, `"j2"`,
            `"j4"`, `"kT"` and, if it was fitted, `"j3"`.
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
    baths: bool = False,
) -> Calibration:
    """Recover J2, J4, μ and kT of overdamped units from recorded paths, with standard errors.

    It is a maximum-likelihood fit, by least squares, of the Euler-Maruyama step

        Δx = −μ (2 J2 x + 3 J3 x² + 4 J4 x³ + h) Δt + √(2 μ kT Δt) η,

    where h is the known field on the unit from its bias, the inputs and the other units.

    The errors are statistical, and hold only if the model does. So the fit is checked, and a
    warning names what it leaves unexplained: read-out noise, inertia, units that differ, another
    potential, forces other than those programmed, or samples too far apart.

    Args:
        params: What was programmed. Their known forces set the unit of energy, so must not all be
            zero: paths alone cannot tell a stiff, hot, slow device from a soft, cold, fast one.
        paths: `(B, K + 1, N)` or `(K + 1, N)`: every unit, sampled every `clock.dt`.
        inputs: `(B, inputs)` or `(inputs,)`, as they were applied.
        clock: The length of a recording, and the time between samples. By default 0.2 and 0.001.
        per_unit: Whether each unit gets its own J2, J4 and μ. By default all share them.
        cubic: Whether to fit J3 too. By default it is taken to be zero.
        baths: Whether each unit gets its own kT, and with it all its other constants. By default
            there is one bath.

    Returns:
        A `Calibration`, with the fitted `physics` and the standard `errors` of its constants.

    Raises:
        ValueError: If the shapes do not agree, a value is not finite, or the paths do not determine
            the constants or show no clear response to the programmed forces.
    """
    check_shapes(params, Physics(), inputs)
    x, units = np.asarray(paths, float), len(params.biases)
    if x.shape != (expected := (*np.shape(inputs)[:-1], clock.steps + 1, units)):
        raise ValueError(f"paths must have shape {expected}, not {x.shape}")
    if not (np.isfinite(x).all() and np.isfinite(inputs).all()):
        raise ValueError("the paths or the inputs hold NaN or infinity")
    x, applied = x.reshape(-1, *x.shape[-2:]), np.atleast_2d(inputs).astype(float)
    here, speeds = x[:, :-1], -np.diff(x, axis=1) / clock.dt
    params, rows, states = cast((params, applied[:, None], here), working_dtype(params))
    landscape = Network.fixed(params, rows, Physics())
    coupled = np.asarray(landscape.neighbours(states), float)
    field = np.broadcast_to(np.asarray(landscape.field, float), here.shape)
    slopes = {"j2": 2 * here, "j4": 4 * here**3} | ({"j3": 3 * here**2} if cubic else {})
    terms, groups = [field + coupled, *slopes.values()], units if per_unit or baths else 1
    columns = np.stack([term.reshape(-1, groups) for term in terms], axis=-1)
    *fits, noise = zip(
        *(_fit(columns[:, i], speeds.reshape(-1, groups)[:, i], clock.dt) for i in range(groups)),
        strict=True,
    )
    estimates, errors = (
        dict(zip(("mobility", *slopes, "kT"), np.transpose(part), strict=True)) for part in fits
    )
    doubt = misfit(np.stack(noise, axis=-1).reshape(here.shape), here, applied, coupled, terms)
    if not baths:
        weights = (errors["kT"] / errors["kT"].max()) ** -2
        shared = np.average(estimates["kT"], weights=weights)
        if is_significant(np.sum(((estimates["kT"] - shared) / errors["kT"]) ** 2), groups - 1):
            doubt = doubt or "the units are not all at one temperature: try baths=True"
        estimates["kT"], errors["kT"] = shared, errors["kT"].max() / weights.sum() ** 0.5
    if doubt := doubt or _too_coarse(estimates, errors, here.reshape(-1, groups), clock.dt):
        warnings.warn(f"this calibration's errors are too small, as {doubt}", stacklevel=2)
    if np.any(estimates["mobility"] < 4 * errors["mobility"]):
        raise ValueError(
            "the paths show no clear response to the programmed forces: record more, push harder, "
            "or check that the parameters and inputs are those that were applied"
        )
    estimates["j4"] = np.maximum(estimates["j4"], 1e-6 * errors["j4"])  # linear units stay bounded
    estimates, errors = jax.tree.map(lambda a: a.item() if a.size == 1 else a, (estimates, errors))
    return Calibration(Physics(**estimates), errors)


def _too_coarse(estimates: PyTree, errors: PyTree, x: np.ndarray, dt: float) -> str | None:
    """A warning's text, if the samples are so far apart that they bias the fit.

    An Euler-Maruyama step misses how the force changes between samples, by the share μ·Δt·⟨U″⟩/2.
    """
    j2, j3, j4, mobility = (estimates.get(name, 0) for name in ("j2", "j3", "j4", "mobility"))
    bias = np.abs(mobility * np.mean(j2 + x * (3 * j3 + 6 * j4 * x), axis=0)) * dt
    if np.any(bias * mobility > 4 * errors["mobility"]):
        return f"samples so far apart bias it by about {bias.max():.0%}: sample more often"
    return None


def _fit(
    terms: Float[np.ndarray, "samples terms"], speeds: Float[np.ndarray, " samples"], dt: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """μ, the on-site coefficients and kT; their errors; and the residuals, of unit variance.

    The first term is the known force.
    """
    sizes = np.sqrt(np.mean(terms**2, axis=0))
    scaled = terms / np.where(sizes > 0, sizes, 1)
    if len(speeds) <= terms.shape[1] or np.linalg.cond(scaled.T @ scaled) > 1e12:
        raise ValueError(
            "these paths cannot determine the physics: each fitted unit needs a known force from "
            "a bias, an input or a coupling, and room to move"
        )
    solution = np.linalg.lstsq(scaled, speeds)[0]
    freedom = len(speeds) - len(solution)
    residuals = speeds - scaled @ solution
    variance = np.sum(residuals**2) / freedom
    # All that is measured is μ times something. The last of these is μ·kT.
    products = np.append(solution / sizes, variance * dt / 2)
    covariance = np.zeros((len(products),) * 2)
    covariance[:-1, :-1] = variance * np.linalg.inv(scaled.T @ scaled) / np.outer(sizes, sizes)
    covariance[-1, -1] = 2 * products[-1] ** 2 / freedom
    mobility = products[0]
    jacobian = np.eye(len(products)) / mobility
    jacobian[:, 0] = np.append(1, -products[1:] / mobility**2)
    errors = np.sqrt(np.diag(jacobian @ covariance @ jacobian.T))
    return np.append(mobility, products[1:] / mobility), errors, residuals / (variance**0.5 or 1)

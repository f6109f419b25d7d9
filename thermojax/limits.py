"""How near a run comes to the least dissipation for its speed.

Overdamped units that go from one distribution to another in a time τ dissipate at least W₂²/(μτ),
where W₂ is the Wasserstein distance (Aurell and others, J. Stat. Phys. 147, 487).
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from thermojax.physics.engine.results import Books, Driven, Run
from thermojax.physics.model import Clock, Physics
from thermojax.physics.model.potential import require_network

Cloud = Float[np.ndarray, "runs units"]
_BLOCKS = 20  # the jackknife's blocks of runs, each left out in turn for the bias and the error
_FEW_UNITS, _NEIGHBOUR = 3, 5
_FALSE_ALARM = 1e-5  # the chance that good runs fail the check of their entropy
_FLAT = 1e-12  # a relative variance that the rounding of single precision alone could give


class SpeedLimit(NamedTuple):
    """What `speed_limit` returns: four floats. Energies are in the unit of `kT`'s value.

    Attributes:
        least: The least dissipation that the change allows in this time, W₂²/(μτ), with a lower
            bound for the Wasserstein distance W₂.
        dissipated: The mean heat, plus kT × the entropy that the units gained. This is kT × the
            total entropy production.
        efficiency: `least / dissipated`. The true efficiency is at least this.
        error: The standard error of the efficiency, by the jackknife.
    """

    least: float
    dissipated: float
    efficiency: float
    error: float


def speed_limit(
    x0: ArrayLike,
    run: Run | Driven | Books,
    *,
    physics: Physics = Physics(),
    clock: Clock = Clock(),
    entropy_change: float | None = None,
) -> SpeedLimit:
    """Compare the dissipation in many runs of one protocol with the thermodynamic speed limit.

    Overdamped units that go from one distribution to another in a time τ dissipate at least
    W₂²/(μτ). The Wasserstein distance W₂ is bounded from the means m and covariances C of the first
    and last states by Gelbrich's formula, which is exact for Gaussians:

        W₂² ≥ |m₁ − m₀|² + tr(C₀ + C₁ − 2·(C₀^½ C₁ C₀^½)^½)

    The entropy is estimated from nearest neighbours for up to three units, and as a Gaussian's for
    more, which must be linear. It warns if the first or the last states do not suit that estimate.
    It uses NumPy, so cannot be under `jit`. For a stream, use `hardware.bill`.

    Args:
        x0: `(runs, N)`, where the runs began. There must be at least 20 runs for each unit.
        run: The result of those runs, from `drive` or `simulate`. `Books` must include the last
            time.
        physics: The runs' physics, with their mobility and one temperature, neither of which may
            have changed. By default the paper's quartic units at kT = 1.
        clock: The runs' clock, whose duration is τ. By default that is 0.2.
        entropy_change: The entropy that the units' distribution gained, in k_B, which is 0 for a
            cycle. By default it is estimated from the states.

    Returns:
        A `SpeedLimit`, with the `least` possible and the actually `dissipated` energy in the unit
            of kT's value, their ratio `efficiency`, and its standard `error`.

    Raises:
        ValueError: If shapes do not fit, there are too few runs, a run failed, or the books end
            early; if the physics has a `mass`, an `energy`, a `force` or unequal baths; or if the
            entropy cannot be estimated, because the states have no width in some direction or are
            those of more than three nonlinear units.

    >>> import jax, thermojax as tj
    >>> x0, rows = np.random.default_rng(0).normal(size=(4000, 1)), np.zeros((4000, 0))
    >>> options = {"physics": Physics(j2=0.0, j4=0.0), "clock": Clock(0.5, 0.01)}
    >>> run = tj.simulate(jax.random.key(0), tj.Params.zeros(0, 1), rows, x0=x0, **options)
    >>> limit = speed_limit(x0, run, **options)  # free spreading is nearly the best there is
    >>> abs(limit.efficiency - 0.99) < 4 * limit.error
    True
    """
    require_network(physics, "the speed limit")
    before, after = np.asarray(x0, float), np.asarray(run.final, float)
    if before.ndim != 2 or before.shape != after.shape or len(after) < _BLOCKS * after.shape[1]:
        raise ValueError(
            f"the speed limit needs x0 and the final states as (runs, N), with at least {_BLOCKS} "
            f"runs for each unit, not {before.shape} and {after.shape}"
        )
    if np.any(run.diverged):
        raise ValueError("some of these runs failed: see their failure")
    if np.any(0 if physics.mass is None else physics.mass) or not has_one_bath(physics):
        raise ValueError("the speed limit is for units without inertia, at one temperature")
    heat, kT = np.asarray(run.heat, float).reshape(len(after), -1), float(np.mean(physics.noise_kT))
    if isinstance(run, Books) and not np.array_equal(run.path[:, -1], run.final):
        raise ValueError("these books end before the run does: save its last time too")
    before, after = (x / np.sqrt(np.asarray(physics.mobility, float)) for x in (before, after))
    if entropy_change is None and kT:
        _check_entropy(before, after, physics)

    def energies(rows: np.ndarray) -> np.ndarray:
        a, b, gain = before[rows], after[rows], entropy_change
        if gain is None:
            gain = _entropy(b) - _entropy(a) if kT else 0.0
        return np.array([_gelbrich(a, b) / clock.duration, heat[rows, -1].mean() + kT * gain])

    blocks = np.arange(len(after)) % _BLOCKS
    parts = np.array([energies(blocks != block) for block in range(_BLOCKS)])
    least, dissipated = _BLOCKS * energies(blocks >= 0) - (_BLOCKS - 1) * parts.mean(axis=0)
    error = np.std(parts[:, 0] / parts[:, 1]) * (_BLOCKS - 1) ** 0.5
    return SpeedLimit(*map(float, (least, dissipated, least / dissipated, error)))


def has_one_bath(physics: Physics) -> bool:
    """Whether all units share one kT. If not, heat flows between baths and is not dissipation."""
    return not np.ptp(np.asarray(physics.noise_kT))


def least_stream_work(first: Cloud, second: Cloud, physics: Physics, clock: Clock) -> float:
    """The limit for one answer, from the ends of the periods in two runs of one stream.

    It takes W₂ as the distance between one answer's mean and the next's. Multiplying the two runs'
    moves, where one run's square would do, keeps thermal noise from counting as distance.
    """
    moves = [x - np.roll(x, 1, axis=0) for x in (first.astype(float), second.astype(float))]
    squares = np.mean(moves[0] * moves[1], axis=0) / np.asarray(physics.mobility, float)
    return max(float(squares.sum()), 0.0) / clock.duration


def _gelbrich(a: Cloud, b: Cloud) -> float:
    """Gelbrich's lower bound on the squared Wasserstein distance between two sets of states."""
    first, second = (np.atleast_2d(np.cov(x.T)) for x in (a, b))
    overlap = np.sqrt(np.linalg.eigvals(first @ second).real.clip(0)).sum()
    return float(np.sum((b.mean(0) - a.mean(0)) ** 2) + np.trace(first + second) - 2 * overlap)


def _entropy(x: Cloud) -> float:
    """The differential entropy of the states, up to a constant.

    For a few units it is the Kozachenko-Leonenko estimate, and for more it is a Gaussian's.
    """
    if x.shape[1] <= _FEW_UNITS:
        return float(x.shape[1] * np.log(_neighbours(x)[1]).mean())
    return float(np.linalg.slogdet(np.cov(x.T))[1] / 2)


def _neighbours(x: Cloud) -> Float[np.ndarray, "2 runs"]:
    """The distances from each run to its nearest neighbour, and to its `_NEIGHBOUR`th."""
    from scipy.spatial import KDTree

    return KDTree(x).query(x, [2, _NEIGHBOUR + 1])[0].T  # the first is the run itself


def _check_entropy(before: Cloud, after: Cloud, physics: Physics) -> None:
    """Refuse states whose entropy has no estimate, and warn of those that would get a wrong one."""
    clouds, units = {"first": before, "last": after}, before.shape[1]
    for name, x in clouds.items():
        if _is_singular(x):
            raise ValueError(
                f"the {name} states lie on points, lines or planes, which makes an infinite "
                "entropy change: draw x0 from a distribution that has a width in every direction"
            )
    if units > _FEW_UNITS and (physics.potential or np.any(physics.j4)):
        raise ValueError(
            f"the entropy of {units} nonlinear units cannot be estimated from runs: give "
            "entropy_change, which is 0 for a cycle"
        )
    if units <= _FEW_UNITS:
        suits, fault = _is_resolved, "have finer detail than these runs resolve (take more runs)"
    else:
        suits, fault = _is_gaussian, f"of these {units} units are not Gaussian"
    if unsuited := [name for name, x in clouds.items() if not suits(x)]:
        warnings.warn(
            f"the {' and '.join(unsuited)} states {fault}, so their entropy, the dissipation and "
            "the efficiency cannot be trusted: give entropy_change",
            stacklevel=3,
        )


def _is_singular(x: Cloud) -> bool:
    """Whether the runs have no spread in some direction, or pile up on one point."""
    if np.ptp(x, axis=0).min() == 0:
        return True
    flat = np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(x.T))).min() < _FLAT
    return bool(flat or (x.shape[1] <= _FEW_UNITS and not _neighbours(x)[1].all()))


def _is_resolved(x: Cloud) -> bool:
    """Whether the density is even across each run's neighbours, as their estimate assumes.

    If so, the ball out to the nearest holds a Beta(1, k − 1) share of the volume out to the kth.
    It holds less if the runs come in small clumps, or lie in a thin sheet.
    """
    from scipy.stats import beta, norm

    nearest, furthest = _neighbours(x)
    shares, even = (nearest / furthest) ** x.shape[1], beta(1, _NEIGHBOUR - 1)
    error = even.std() / np.sqrt(len(x) / 2)  # mutual neighbours count once
    return bool(shares.mean() > even.mean() + norm.ppf(_FALSE_ALARM) * error)


def _is_gaussian(x: Cloud) -> bool:
    """Whether the runs pass for Gaussian along every unit, every principal axis, and the radius.

    The units show a start of bits, and the axes one of collective patterns. The radius, which is
    Mahalanobis's distance, adds up what is too faint in any one direction.
    """
    from scipy.special import betainc, chdtri, ndtr

    runs, units = x.shape
    standard = (x - x.mean(axis=0)) / x.std(axis=0)
    variances, axes = np.linalg.eigh(standard.T @ standard / runs)
    white = standard @ axes / np.sqrt(variances)

    # Each of these is uniform on [0, 1] for a Gaussian, whose mean and covariance were fitted.
    radial = betainc(units / 2, (runs - units - 1) / 2, np.sum(white**2, axis=1) / (runs - 1))
    quantiles = np.c_[ndtr(standard), ndtr(white), radial]

    # Pearson's χ² test of each, with the usual 2·n^(2/5) bins, and Bonferroni's allowance for many.
    bins = int(2 * runs**0.4)
    places = np.minimum(quantiles * bins, bins - 1).astype(int)
    counts = np.array([np.bincount(each, minlength=bins) for each in places.T])
    misfits = np.sum((counts - runs / bins) ** 2, axis=1) / (runs / bins)
    return bool(misfits.max() < chdtri(bins - 1, _FALSE_ALARM / len(misfits)))

"""Free-energy differences from the work of a protocol and of its reverse (Bennett, 1976)."""

import warnings

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from thermojax.equilibrium.estimate import Estimate
from thermojax.physics.engine.faults import Doubt

_OVERLAP = 10  # the effective number of overlapping runs below which the error is unreliable
_FALSE_ALARM = 1e-6  # the chance that good work fails a test, so that a warning is worth heeding
_ROUNDING = 1e-5  # the relative rounding error of work that was summed in single precision
_TERMS = 3  # terms of the fit that tests Crooks's relation: a constant, a slope and a curvature
_CAUSES = (
    "check that each run began in equilibrium, that kT is the bath's, that both works are those "
    "done on the units, with no sign changed, and that the time step is short enough"
)

Work = Float[np.ndarray, " _runs"]


def bennett(forward: ArrayLike, reverse: ArrayLike, kT: float = 1.0) -> Estimate:
    """The free-energy difference ΔF = F(end) − F(start), by Bennett's acceptance ratio.

    This estimate of least variance solves, with f(z) = 1 / (1 + exp z) and M = ln(forward runs /
    reverse runs),

        Σ_forward f((W − ΔF)/kT + M) = Σ_reverse f((W + ΔF)/kT − M)

    It warns if the two distributions of work hardly overlap (`Doubt.LITTLE_OVERLAP`), or if they
    break the second law or Crooks's relation (`Doubt.INCONSISTENT_WORK`), which is P_forward(W) /
    P_reverse(−W) = exp((W − ΔF)/kT). It uses NumPy, so cannot be under `jit`.

    Args:
        forward: `(runs,)`, the work done on the units in independent runs of a protocol, each from
            a thermal start.
        reverse: `(runs,)`, the same for `protocols.reverse` of that protocol, with no sign changed.
            The number of runs may differ.
        kT: The bath's thermal energy, in the unit of the work. By default 1.

    Returns:
        An `Estimate` whose `value` ΔF and standard `error` are floats, in the unit of the work. Its
            `time`, `settling` and `work` are None.

    Raises:
        ValueError: If kT is not one positive number, or either work is not a vector of two or more
            finite numbers.

    >>> work = np.random.default_rng(0).normal(size=(2, 10_000)) + [[3.5], [-2.5]]
    >>> round(bennett(*work).value, 1)
    3.0
    """
    from scipy.optimize import brentq
    from scipy.special import expit, log_expit, logsumexp

    if np.ndim(kT) or not 0 < kT < np.inf:
        raise ValueError(f"a free energy needs one positive kT, not {kT}")
    works = [np.asarray(each, float) for each in (forward, reverse)]
    for name, work in zip(("forward", "reverse"), works, strict=True):
        if work.ndim != 1 or len(work) < 2:
            raise ValueError(f"{name} must be the work of two or more runs, not {work.shape}")
        if not np.isfinite(work).all():
            raise ValueError(f"the {name} work holds NaN or infinity: some runs failed")
    there, back = works[0] / kT, -works[1] / kT
    odds = np.log(len(there) / len(back))

    def imbalance(change: float) -> float:
        ways = change - odds - there, back + odds - change
        return float(logsumexp(log_expit(ways[0])) - logsumexp(log_expit(ways[1])))

    both = np.r_[there, back]
    change = brentq(imbalance, both.min() - 50, both.max() + 50)
    overlap = np.sum(expit(both + odds - change) * expit(change - odds - both))
    variance = 1 / max(overlap, 1e-300) - 1 / len(there) - 1 / len(back)

    rounding = _ROUNDING * np.median(np.abs(both))
    hardly_overlaps = bool(overlap < min(_OVERLAP, len(both) / 8))
    breaks_second_law = _breaks_second_law(there, back, rounding)
    breaks_crooks = _breaks_crooks(there - change, back - change, rounding)

    complaints = []
    if breaks_second_law:
        cycle = works[0].mean() + works[1].mean()
        complaints.append(
            f"the mean forward and reverse work add up to {cycle / kT:.3g} kT, which breaks the "
            "second law, so the free energy cannot be trusted"
        )
    if breaks_crooks:
        complaints.append(
            f"the forward and reverse work break Crooks's relation at kT = {kT:g}, so the free "
            "energy cannot be trusted"
        )
    if complaints:
        complaints.append(_CAUSES)
    if hardly_overlaps:
        complaints.append(
            "the forward and reverse work hardly overlap, so neither the free energy nor its error "
            "can be trusted: drive more slowly, or take more runs"
        )
    if complaints:
        warnings.warn("; ".join(complaints), stacklevel=2)
    doubts = Doubt.LITTLE_OVERLAP if hardly_overlaps else Doubt.NONE
    if breaks_second_law or breaks_crooks:
        doubts |= Doubt.INCONSISTENT_WORK
    error = kT * np.sqrt(max(variance, 0))
    return Estimate(float(kT * change), float(error), doubts=float(doubts))


def _breaks_second_law(there: Work, back: Work, rounding: float) -> bool:
    """Whether a cycle gives out work: if the mean of `there` is significantly below `back`'s."""
    from scipy.special import ndtri

    # A few runs of skewed work can understate their own spread. The cycle that comes nearest to
    # failing by chance is a reversible one, whose two distributions are alike, so pool them too.
    apart = there.var(ddof=1) / len(there) + back.var(ddof=1) / len(back)
    pooled = np.r_[there, back].var(ddof=1) * (1 / len(there) + 1 / len(back))
    error = np.sqrt(max(apart, pooled))
    return bool(there.mean() - back.mean() + rounding < ndtri(_FALSE_ALARM) * error)


def _breaks_crooks(there: Work, back: Work, rounding: float) -> bool:
    """A likelihood-ratio test of Crooks's relation, given W − ΔF and −W_reverse − ΔF in kT.

    By that relation, the log odds that a value came from a forward run are the value itself, plus a
    constant. Bennett's estimate is the logistic regression that fits the constant. Here the slope
    and the curvature are fitted too, which should gain no more than chance allows (Wilks's
    theorem). Nothing is assumed of the shape of either distribution.
    """
    from scipy.optimize import minimize
    from scipy.special import chdtri, expit, log_expit

    both = np.r_[there, back]
    side = np.r_[np.ones(len(there)), -np.ones(len(back))]
    crooks = both + np.log(len(there) / len(back))

    # Values that differ only by rounding must not tell the two directions apart.
    coarse = np.round(both / rounding) if rounding else both
    if not np.ptp(coarse):
        return False
    standard = (coarse - coarse.mean()) / coarse.std()
    terms = np.vander(standard, _TERMS)

    def surprise(weights: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log likelihood of the runs' directions, and its gradient."""
        odds = side * (crooks + terms @ weights)
        return -log_expit(odds).sum(), -terms.T @ (side * expit(-odds))

    none = np.zeros(_TERMS)
    gain = surprise(none)[0] - minimize(surprise, none, jac=True, method="L-BFGS-B").fun
    return bool(2 * gain > chdtri(_TERMS - 1, _FALSE_ALARM))

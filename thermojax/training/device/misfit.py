"""Whether a calibration's model explains its recordings.

If it does, what it leaves unexplained of each step is white noise of one strength, which nothing
known before that step can predict. Each way of failing that has a χ² test.
"""

import numpy as np
from jaxtyping import Float

Steps = Float[np.ndarray, "recordings steps units"]
Test = tuple[float, int]  # a χ², and its degrees of freedom
_FALSE_ALARM = 1e-5  # the chance that a test fails a sound recording


def is_significant(statistic: float, freedom: float) -> bool:
    from scipy.special import chdtrc

    return bool(freedom > 0 and chdtrc(freedom, max(statistic, 0)) < _FALSE_ALARM)


def misfit(
    noise: Steps,
    x: Steps,
    inputs: Float[np.ndarray, "recordings _"],
    coupled: Steps,
    terms: list[Steps],
) -> str | None:
    """The likeliest reason why `noise`, of unit variance, is not white, if it is not.

    `terms` are what it was fitted to, and `coupled` is the known force between the units.
    """
    earlier, scaled = np.pad(noise[:, :-1], ((0, 0), (1, 0), (0, 0))), x / np.abs(x).max()
    left, rank = _unexplained(noise, terms)  # if each unit had its own constants

    def gain(*extra: Steps) -> Test:
        better, more = _unexplained(noise, [*terms, *extra])
        return np.sum(left**2) - np.sum(better**2), more - rank

    memory = (
        "successive steps undo each other, as read-out noise makes them: record more cleanly, or "
        "sample less often"
        if np.vdot(noise, earlier) < 0
        else "successive steps are alike, as inertia or a filter makes them: sample less often"
    )
    shape = "the potential has another shape: try cubic=True, or fit your own with ObservedAction"
    forces = "the forces are not those that were programmed: check the parameters and the inputs"
    main = np.linalg.svd(inputs, full_matrices=False)[0].T[:8]  # the inputs' principal directions
    directions = [np.broadcast_to(each[:, None, None], x.shape) for each in main]
    strengths, count = np.mean(left**2, axis=(0, 1)), noise[..., 0].size
    drifts = left.mean(axis=1) ** 2 * noise.shape[1] / strengths
    return _clearest(
        (memory, gain(earlier)),
        (shape, gain(*(scaled**power for power in (2, 4, 5, 7)))),
        (forces, gain(np.ones_like(x), coupled, *directions)),
        (forces, (drifts.sum(), drifts.size)),
    ) or _clearest(
        ("the units differ: try per_unit=True", (np.sum(noise**2) - np.sum(left**2), rank)),
        (
            "the units' noises differ in strength: try per_unit=True, or baths=True",
            (np.sum((strengths / strengths.mean() - 1) ** 2) * count / 2, len(strengths) - 1),
        ),
    )


def _clearest(*tests: tuple[str, Test]) -> str | None:
    """The explanation of the most significant failed test, or None if all pass."""
    failed = [((s - n) / n**0.5, why) for why, (s, n) in tests if is_significant(s, n)]
    return max(failed)[1] if failed else None


def _unexplained(noise: Steps, terms: list[Steps]) -> tuple[Steps, int]:
    """What is left of each unit's noise after a fit to its terms, and the fits' total rank."""
    left, total = np.empty_like(noise), 0
    for i in range(noise.shape[-1]):
        columns = np.stack([term[..., i].ravel() for term in terms])
        columns /= np.maximum(np.abs(columns).max(axis=1, keepdims=True), np.finfo(float).tiny)
        own = noise[..., i].ravel()
        solution, _, rank, _ = np.linalg.lstsq(columns @ columns.T, columns @ own, 1e-10)
        left[..., i], total = (own - solution @ columns).reshape(noise.shape[:2]), total + int(rank)
    return left, total

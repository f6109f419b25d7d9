"""The four problems, each as an experiment on springs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thermojax.equilibrium.estimate import Estimate
from thermojax.linalg import springs
from thermojax.plumbing.shapes import Key

_DRIVE = 1000.0  # in kT. A harder push shortens the run in proportion, and costs as much more work


def solve(
    key: Key,
    matrix: ArrayLike,
    vector: ArrayLike,
    *,
    tolerance: float = 0.02,
    max_time: float | None = None,
    imperfections: Any = None,
) -> Estimate:
    """The x of Ax = b: the units' mean position under the force b.

    Args:
        key: The source of the noise, and of the chip.
        matrix: A, symmetric and positive definite.
        vector: b.
        tolerance: The standard error to reach, as a share of the answer's length.
        max_time: The most device time to spend. If that is too short for the `tolerance`, it warns.
            By default the limit is about a million readings, or more for a small matrix.
        imperfections: A `hardware.Imperfections`, to run on one chip from that line.

    Raises:
        ValueError: If the matrix is unsuitable, or `max_time` is too short for the units to settle.

    >>> import jax
    >>> found = solve(jax.random.key(0), [[2.0, 1.0], [1.0, 2.0]], [4.0, 5.0], tolerance=0.005)
    >>> found.value.round(1).tolist()
    [1.0, 2.0]
    """
    lab = springs.Lab(key, matrix, tolerance, max_time, imperfections)
    if (b := springs.real("vector", vector)).shape != lab.matrix.shape[:1]:
        raise ValueError(f"the matrix is {lab.matrix.shape}, but the vector is {b.shape}")
    length = np.linalg.norm(b) / _DRIVE**0.5
    run = lab.watch(lab.matrix / lab.highest, springs.positions, b / (length or 1))
    return lab.estimate([run], [length / lab.highest])


def inverse(
    key: Key,
    matrix: ArrayLike,
    *,
    tolerance: float = 0.02,
    max_time: float | None = None,
    imperfections: Any = None,
) -> Estimate:
    """A⁻¹: the units' covariance. The options are `solve`'s, in Frobenius's norm."""
    lab = springs.Lab(key, matrix, tolerance, max_time, imperfections)
    run = lab.watch(lab.matrix / lab.highest, springs.products)
    return lab.estimate([run], [1 / lab.highest])


def logdet(
    key: Key,
    matrix: ArrayLike,
    *,
    tolerance: float = 0.02,
    max_time: float | None = None,
    imperfections: Any = None,
) -> Estimate:
    """log det A: twice the free energy of turning equal springs into A.

    That is the integral of the mean ∂V/∂λ along (1 − λ)·1 + λA, by Gauss's rule. The options are
    `solve`'s. An answer between −1 and 1 counts as 1 for the `tolerance`.
    """
    lab = springs.Lab(key, matrix, tolerance, max_time, imperfections)
    one, reduced = np.eye(len(lab.matrix)), lab.matrix / lab.highest
    # The softest spring falls as exp(−s), so the integrand is smooth in s.
    end = max(np.log(lab.highest / lab.lowest), 1e-3)
    nodes, weights = np.polynomial.legendre.leggauss(3 + int(end / 1.5))
    s, slope = end * (nodes + 1) / 2, (reduced - one) / -np.expm1(-end)
    runs = [lab.watch(one + share * slope, springs.energies(slope)) for share in -np.expm1(-s)]
    scales = len(one) * np.log(lab.highest)
    return lab.estimate(runs, weights * end / 2 * np.exp(-s), offset=scales, floor=1.0)


def expm(
    key: Key,
    matrix: ArrayLike,
    *,
    tolerance: float = 0.02,
    max_time: float | None = None,
    imperfections: Any = None,
) -> Estimate:
    """exp(A), from how the units relax. The options are `inverse`'s.

    With the stiffness B = c − A, a unit that is pulled aside and let go leaves all the units, one
    unit of time later, at a column of exp(−B) on average. The work includes that of the pull.
    """
    lab = springs.Lab(key, matrix, tolerance, max_time, imperfections)
    if (shift := lab.highest + 0.5) > 700:
        raise ValueError(f"the exponential overflows: the largest eigenvalue is {lab.highest:g}")
    stiffness = shift * np.eye(len(lab.matrix)) - lab.matrix
    stiffest, pull = shift - lab.lowest, (2 * _DRIVE) ** 0.5
    run = lab.release(stiffness / stiffest, pull, stiffest)
    return lab.estimate([run], [np.exp(shift) / pull])

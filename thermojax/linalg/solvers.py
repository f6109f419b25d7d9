"""The four problems, each as an experiment on coupled harmonic units."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thermojax.equilibrium.estimate import Estimate
from thermojax.linalg import springs
from thermojax.plumbing.shapes import Key

_DRIVE = 1000.0  # in kT. A stronger drive shortens the run, and raises the work, in proportion


def solve(
    key: Key,
    matrix: ArrayLike,
    vector: ArrayLike,
    *,
    tolerance: float = 0.02,
    max_time: float | None = None,
    imperfections: Any = None,
) -> Estimate:
    """Solve Ax = b, as the mean position of harmonic units under the force b.

        V = ½ xᵀAx − bᵀx,    ⟨x⟩ = A⁻¹b

    Args:
        key: The source of the thermal noise, and of the chip if there are `imperfections`.
        matrix: A, `(N, N)`: real, symmetric and positive definite.
        vector: b, `(N,)`.
        tolerance: The standard error to reach, as a share of the answer's Euclidean norm. By
            default 0.02.
        max_time: The most device time to spend, summed over all the runs. If that is too short for
            the `tolerance`, it warns and sets `Doubt.SHORT_RUN`. By default an experiment stops at
            about two million readings of the state, or more for N < 64.
        imperfections: A `hardware.Imperfections` (the process variation), to run on one chip drawn
            from it. By default the device is ideal.

    Returns:
        An `Estimate`, whose `value` x and standard `error` are `(N,)`. Its `time`, `settling` and
            `work` (in kT) are totals over all the runs.

    Raises:
        ValueError: If the matrix is not finite, real, symmetric and positive definite, or the
            chip's flaws leave it indefinite; if `tolerance` or `max_time` is not positive; if
            `max_time` is too short for the first readings; or if float32 cannot reach the tolerance
            at this condition number. Also if the vector is not N finite real numbers.
        TypeError: If an array is traced, as under `jit` or `grad`.
        DivergenceError: If the positions overflow.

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
    """The inverse of a matrix, as the covariance of harmonic units in equilibrium.

        V = ½ xᵀAx,    ⟨xxᵀ⟩ = kT·A⁻¹

    Args:
        key: The source of the thermal noise, and of the chip if there are `imperfections`.
        matrix: A, `(N, N)`: real, symmetric and positive definite.
        tolerance: The standard error to reach, as a share of the answer, both in the Frobenius
            norm. By default 0.02.
        max_time: The most device time to spend, summed over all the runs. If that is too short for
            the `tolerance`, it warns and sets `Doubt.SHORT_RUN`. By default an experiment stops at
            about two million readings of the state, or more for N < 64.
        imperfections: A `hardware.Imperfections` (the process variation), to run on one chip drawn
            from it. By default the device is ideal.

    Returns:
        An `Estimate`, whose `value` A⁻¹ and standard `error` are `(N, N)`. Its `time`, `settling`
            and `work` (in kT) are totals over all the runs.

    Raises:
        ValueError: If the matrix is not finite, real, symmetric and positive definite, or the
            chip's flaws leave it indefinite; if `tolerance` or `max_time` is not positive; if
            `max_time` is too short for the first readings; or if float32 cannot reach the tolerance
            at this condition number.
        TypeError: If an array is traced, as under `jit` or `grad`.
        DivergenceError: If the positions overflow.
    """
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
    """The log-determinant of a matrix, by thermodynamic integration.

    It is twice the free energy, in kT, of turning N independent unit springs into A:

        log det A = 2 ∫₀¹ ⟨∂V/∂λ⟩ dλ / kT,    V = ½ xᵀ((1 − λ)·I + λA)x

    A is first divided by its largest eigenvalue. The integral is a Gauss-Legendre sum, with one
    experiment at each node.

    Args:
        key: The source of the thermal noise, and of the chip if there are `imperfections`.
        matrix: A, `(N, N)`: real, symmetric and positive definite.
        tolerance: The standard error to reach, as a share of the answer's size. By default 0.02. An
            answer between −1 and 1 counts as 1.
        max_time: The most device time to spend, summed over all the runs. If that is too short for
            the `tolerance`, it warns and sets `Doubt.SHORT_RUN`. By default an experiment stops at
            about two million readings of the state, or more for N < 64.
        imperfections: A `hardware.Imperfections` (the process variation), to run on one chip drawn
            from it. By default the device is ideal.

    Returns:
        An `Estimate`, whose `value`, the natural logarithm, and standard `error` are numbers. Its
            `time`, `settling` and `work` (in kT) are totals over all the runs.

    Raises:
        ValueError: If the matrix is not finite, real, symmetric and positive definite, or the
            chip's flaws leave it indefinite; if `tolerance` or `max_time` is not positive; if
            `max_time` is too short for the first readings; or if float32 cannot reach the tolerance
            at this condition number.
        TypeError: If an array is traced, as under `jit` or `grad`.
        DivergenceError: If the positions overflow.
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
    """The exponential of a matrix, from how harmonic units relax.

        ⟨x(1)⟩ = exp(−B) x(0),    exp(A) = exp(c)·exp(−B),    B = c·I − A

    The stiffness is B, where c is A's largest eigenvalue plus ½. Each unit in turn is displaced and
    let go, and the mean state one unit of time later gives a column of exp(−B).

    Args:
        key: The source of the thermal noise, and of the chip if there are `imperfections`.
        matrix: A, `(N, N)`: real, symmetric and positive definite.
        tolerance: The standard error to reach, as a share of the answer, both in the Frobenius
            norm. By default 0.02.
        max_time: The most device time to spend, summed over all the runs. If that is too short for
            the `tolerance`, it warns and sets `Doubt.SHORT_RUN`. By default an experiment stops at
            about two million readings of the state, or more for N < 64.
        imperfections: A `hardware.Imperfections` (the process variation), to run on one chip drawn
            from it. By default the device is ideal.

    Returns:
        An `Estimate`, whose `value` exp(A) and standard `error` are `(N, N)`. Its `time` and `work`
            (in kT, with that of the displacements) are totals over all the runs, and its `settling`
            is 0.

    Raises:
        ValueError: If the matrix is not finite, real, symmetric and positive definite, or the
            chip's flaws leave it indefinite; if `tolerance` or `max_time` is not positive; if
            `max_time` is too short for the first readings; or if float32 cannot reach the tolerance
            at this condition number. Also if the largest eigenvalue exceeds 699.5, near where the
            exponential overflows.
        TypeError: If an array is traced, as under `jit` or `grad`.
        DivergenceError: If the positions overflow.
    """
    lab = springs.Lab(key, matrix, tolerance, max_time, imperfections)
    if (shift := lab.highest + 0.5) > 700:
        raise ValueError(f"the exponential overflows: the largest eigenvalue is {lab.highest:g}")
    stiffness = shift * np.eye(len(lab.matrix)) - lab.matrix
    stiffest, pull = shift - lab.lowest, (2 * _DRIVE) ** 0.5
    run = lab.release(stiffness / stiffest, pull, stiffest)
    return lab.estimate([run], [np.exp(shift) / pull])

"""Linear algebra by linear units, after Aifer and others (arXiv:2308.05660).

In the potential ½xᵀAx − bᵀx the units' mean is A⁻¹b, and their covariance kT·A⁻¹. A symmetric
positive definite matrix is programmed so that its stiffest mode relaxes in one unit of time, at
kT = 1. The experiment is made 32 times over, which gives the error, and each goes on until the
error is within the `tolerance`. The matrix's extreme eigenvalues, found digitally, set the scale
and the clock, and nothing else. A digital solver is far faster than this simulation.
"""

from thermojax.linalg.solvers import expm, inverse, logdet, solve

__all__ = ["expm", "inverse", "logdet", "solve"]

"""Invert a matrix with thermal noise: in the potential ½ xᵀAx, the covariance of x is kT·A⁻¹."""

import jax
import jax.numpy as jnp
import numpy as np

import thermojax as tj


def main() -> None:
    matrix = jnp.array([[3.0, 1.0, -0.5], [1.0, 2.0, 0.4], [-0.5, 0.4, 4.0]])

    # The diagonal is each unit's own spring, and the rest is the couplings.
    physics = tj.Physics(j2=jnp.diag(matrix) / 2, j4=0.0)
    params = tj.Params.zeros(inputs=0, units=3)._replace(couplings=jnp.triu(matrix, 1))
    clock = tj.Clock(duration=5.0, dt=0.01)  # several times the slowest relaxation time
    no_inputs = jnp.zeros((100_000, 0))
    x = tj.simulate(
        jax.random.key(0), params, no_inputs, physics=physics, clock=clock, integrator="heun"
    ).final

    measured, exact = np.cov(x.T), np.linalg.inv(matrix)
    print(f"covariance:\n{measured.round(3)}\ninverse:\n{exact.round(3)}")
    print(f"largest difference: {np.abs(measured - exact).max():.4f}")


if __name__ == "__main__":
    main()

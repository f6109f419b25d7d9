"""Compares a user's energy on two devices and on one. Run by test_parallel.py."""

import jax
import jax.numpy as jnp

if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    from helpers import KEY, agrees, normal, relative_error

    import thermojax as tj

    def energy(pull, x, inputs):
        return x @ x - pull * jnp.cos(x[0] - x[1]) - inputs @ x

    physics = tj.Physics(energy=energy, force=lambda _, x, u: x[::-1] * u, units=2, mass=0.1)
    mesh, axis = jax.make_mesh((2,), ("data",)), jax.P("data")
    rows, clock = normal(6, 2), tj.Clock(0.04, 0.01)
    split = jax.device_put(rows, jax.NamedSharding(mesh, axis))

    def controlled(u, **options):
        demon = tj.protocols.feedback(lambda k, t, x, u: x + jax.random.normal(k), u, [0.02])
        options |= {"clock": clock, "until": lambda x: x[0] > 0.02}
        run = tj.drive(KEY, (2.0, demon, physics), **options)
        return run.final, run.work, run.measurements

    alone = controlled(rows)
    mapped = jax.jit(jax.shard_map(controlled, mesh=mesh, in_specs=axis, out_specs=axis))
    for result in (controlled(rows, mesh=mesh), controlled(split), mapped(split)):
        assert relative_error(jax.device_get(result), alone) < 1e-5

    def slope(u):
        def heat(pull):
            wells = tj.Physics(potential=lambda x: x**2 - jnp.cos(x))
            network = tj.Params(pull * jnp.eye(2), jnp.zeros((2, 2)), jnp.zeros(2))
            cases = (pull, physics), (network, wells)
            return sum(tj.simulate(KEY, p, u, physics=h, clock=clock).heat.sum() for p, h in cases)

        return jax.grad(heat)(jnp.float32(2))

    summed = jax.jit(jax.shard_map(slope, mesh=mesh, in_specs=axis, out_specs=jax.P()))
    assert relative_error(jax.device_get(summed(split)), slope(rows)) < 1e-4

    def drawn(u):
        return tj.equilibrium.sample(KEY, 2.0, u[0], 4000, physics=conservative).states[None]

    conservative, forces = tj.Physics(energy=energy, units=2), jnp.array([[1.0, 1.0], [-2.0, -2.0]])
    each = jax.jit(jax.shard_map(drawn, mesh=mesh, in_specs=axis, out_specs=axis))
    states = jax.device_get(each(jax.device_put(forces, jax.NamedSharding(mesh, axis))))
    for own, force in zip(states, forces, strict=True):
        assert agrees(own.sum(axis=1), force[0])  # the pull does not act on the centre of mass
        assert not agrees(own.sum(axis=1), 0)
    print("agreed")

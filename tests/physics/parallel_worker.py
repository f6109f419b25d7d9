"""Compares sharded results with one device's. Run by test_parallel.py: [PORT PROCESS]."""

import functools
import sys

import jax
import numpy as np

if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 3)
    if sys.argv[1:]:
        from jax._src.lib import _jax

        # Gloo would listen on the host's own address, and JAX has no setting for it.
        _jax.make_gloo_tcp_collectives = functools.partial(
            _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
        )
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(
            address,
            2,
            int(sys.argv[2]),
            coordinator_bind_address=address,
            initialization_timeout=90,
        )
    from helpers import KEY, normal, random_params, relative_error, sparse_params

    import thermojax as tj

    mesh = jax.make_mesh((jax.device_count(),), ("data",))
    params, u, clock = random_params(), normal(37, 3), tj.Clock(0.05, 0.01)
    simulate = functools.partial(tj.simulate, KEY, params, clock=clock, save="path")
    for rows in (u, u[:1]):
        assert relative_error(simulate(rows, mesh=mesh), simulate(rows)) < 1e-6
    program = jax.jit(functools.partial(simulate, mesh=mesh)).lower(u).compile().as_text()
    assert f"f32[{-(-37 // mesh.size)},4]" in program, "each device should hold only its share"

    def fading(rows, **options):
        ends = [(params, scale * rows, tj.Physics()) for scale in (0, 1)]
        return tj.drive(KEY, tj.protocols.ramp(*ends, 0.03), clock=clock, **options)

    streaming = functools.partial(tj.stream, KEY, params, clock=clock, lanes=6)
    heavy = tj.Physics(kT=1 + np.arange(26) / 9, mass=np.arange(26) % 2 / 9)
    booked = functools.partial(
        tj.simulate, KEY, sparse_params(), physics=heavy, clock=clock, books=True
    )
    for run in (fading, streaming, *[booked] * (not sys.argv[1:])):
        assert relative_error(run(u, mesh=mesh), run(u)) < 1e-5
    if not sys.argv[1:]:  # JAX's own ways to share a batch
        rows, axis = u[:36], jax.P("data")

        def played(u):
            return tj.protocols.sampled(u[None] * np.arange(6.0)[:, None, None], 0.01)

        for run in (
            simulate,
            fading,
            booked,
            lambda u, **o: tj.drive(KEY, (params, played(u), tj.Physics()), clock=clock, **o),
            lambda u, **o: tj.drive(KEY, lambda t: (params, t * u, tj.Physics()), clock=clock, **o),
        ):
            alone, split = run(rows).final, jax.device_put(rows, jax.NamedSharding(mesh, axis))
            mapped = jax.shard_map(
                lambda u, run=run: run(u).final, mesh=mesh, in_specs=axis, out_specs=axis
            )
            with jax.set_mesh(mesh):
                within = run(rows, mesh=mesh).final
            for result in (run(split).final, mapped(split), within):
                assert relative_error(np.asarray(result), alone) < 1e-5

        def slopes(u):
            return jax.grad(lambda p: tj.simulate(KEY, p, u, clock=clock).final.sum())(
                sparse_params()
            )

        summed = jax.shard_map(slopes, mesh=mesh, in_specs=axis, out_specs=jax.P())
        assert relative_error(jax.device_get(summed(split)), slopes(rows)) < 1e-5

        def warmed(u):
            run = functools.partial(tj.simulate, KEY, inputs=u, clock=clock, x0="thermal")
            cool = tj.Physics(j4=0.0, j2=4.0)
            return jax.grad(lambda p: (run(params=p, physics=cool).final ** 2).sum())(params)

        summed = jax.shard_map(warmed, mesh=mesh, in_specs=axis, out_specs=jax.P())
        assert relative_error(jax.device_get(jax.jit(summed)(split)), warmed(rows)) < 1e-4

    biases = 20 * normal(37, 4)
    action, sgd = tj.training.GuideAction.build(biases, clock=clock), tj.training.plain_sgd(0.1)
    for objective, targets, batch_size in [
        (tj.training.Pathwise(tj.training.squared_error, clock=clock), normal(37, 2), 12),
        (tj.training.Pathwise(tj.training.squared_error, clock=clock), normal(37, 2), 7),
        (action, biases, 7),
    ]:
        arguments = KEY, params, objective, sgd, (u, targets)
        fit = functools.partial(tj.training.fit, *arguments, steps=6, batch_size=batch_size)
        shared, alone = fit(mesh=mesh).params, fit().params
        assert relative_error(shared, alone) < 1e-5 < 1e-3 < relative_error(params, alone)
        assert len(shared.biases.sharding.device_set) == mesh.size
        assert np.isfinite(shared.biases).all()
    if not sys.argv[1:]:  # data that is already split: a small table, and a large one online
        fit = functools.partial(tj.training.fit, KEY, params, action, sgd, steps=6)
        for count, batch_size in ((36, 7), (1026, 1)):
            data = normal(count, 3), np.resize(biases, (count, 4))
            split = jax.device_put(data, jax.NamedSharding(mesh, axis))
            shared, alone = (fit(each, batch_size=batch_size).params for each in (split, data))
            assert relative_error(jax.device_get(shared), alone) < 1e-5
    print("agreed on", mesh.size, "devices in", jax.process_count(), "processes")

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, agrees, normal, random_params

import thermojax as tj
from thermojax import training

DEVICE, CLOCK = tj.Physics(j2=-0.5, j4=0.7, kT=0.6, mobility=1.8), tj.Clock(0.5, 0.005)
PARAMS, INPUTS = random_params(), 2 * normal(300, 3)


def recording(key, physics=DEVICE):
    return tj.simulate(key, PARAMS, INPUTS, physics=physics, clock=CLOCK, save="path").path


@pytest.mark.slow
def test_the_constants_are_recovered_and_their_errors_are_their_scatter():
    found = [
        training.calibrate(PARAMS, recording(key), INPUTS, clock=CLOCK)
        for key in jax.random.split(KEY, 150)
    ]
    for name in ("j2", "j4", "kT", "mobility"):
        z = np.array(
            [(getattr(c.physics, name) - getattr(DEVICE, name)) / c.errors[name] for c in found]
        )
        assert agrees(z, 0)
        assert agrees(z**2, 1)
        assert not agrees(z**2, 2.5)


def test_each_unit_can_have_its_own_constants():
    device = tj.Physics(j2=[1.0, -1.0, 2.0, 0.0], j3=0.4)
    physics, errors = training.calibrate(
        PARAMS, recording(KEY, device), INPUTS, clock=CLOCK, per_unit=True, cubic=True
    )
    assert np.all(np.abs(physics.j2 - device.j2) < 4.5 * errors["j2"])
    assert np.all(np.abs(physics.j3 - 0.4) < 4.5 * errors["j3"])
    assert np.any(np.abs(physics.j2 - 1) > 4.5 * errors["j2"])


def test_fit_learns_physics_to_the_same_answer():
    paths = recording(KEY)
    best, errors = training.calibrate(PARAMS, paths, INPUTS, clock=CLOCK)
    optimizer, objective = (
        optax.adam(optax.cosine_decay_schedule(0.05, 600)),
        training.ObservedAction(clock=CLOCK),
    )
    _, physics = training.fit(
        KEY,
        (PARAMS, tj.Physics()),
        objective,
        optimizer,
        (INPUTS, paths),
        steps=600,
        batch_size=300,
        mask=(False, True),
    ).params
    for name, error in errors.items():
        assert abs(getattr(physics, name) - getattr(best, name)) < error


def test_paths_without_a_known_force_are_refused():
    with pytest.raises(ValueError, match="needs a known force"):
        training.calibrate(tj.Params.zeros(3, 4), recording(KEY), INPUTS, clock=CLOCK)


def exact_recording(clock, readout_noise=0.0):
    """Of one unit with J2 = kT = μ = 1 and J4 = 0, without any integrator's error."""
    rng, decay = np.random.default_rng(0), np.exp(-2 * clock.dt)
    inputs, path = rng.normal(size=(1000, 1)), [np.zeros((1000, 1))]
    for _ in range(clock.steps):
        kick = np.sqrt((1 - decay**2) / 2) * rng.normal(size=inputs.shape)
        path.append(decay * path[-1] - 2 * inputs * (1 - decay) + kick)
    path = np.stack(path, axis=1)
    probe = tj.Params.zeros(1, 1)._replace(input_couplings=np.array([[4.0]]))
    return probe, path + readout_noise * rng.normal(size=path.shape), inputs


def test_read_out_noise_and_coarse_samples_are_noticed(recwarn):
    fine, coarse = tj.Clock(1.0, 0.001), tj.Clock(2.0, 0.1)
    found = training.calibrate(*exact_recording(fine), clock=fine)
    assert abs(found.physics.mobility - 1) < 4.5 * found.errors["mobility"]
    training.calibrate(PARAMS, recording(KEY), INPUTS, clock=CLOCK, per_unit=True, cubic=True)
    assert not recwarn
    with pytest.warns(UserWarning, match="read-out noise"):
        training.calibrate(*exact_recording(fine, 0.01), clock=fine)
    with pytest.warns(UserWarning, match="sample more often"):
        training.calibrate(*exact_recording(coarse), clock=coarse)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("device", "options", "message"),
    [
        (tj.Physics(mass=0.005), {}, "inertia"),
        (tj.Physics(j2=[1.0, -2.0, 3.0, 0.0]), {}, "per_unit=True"),
        (tj.Physics(j3=2.5), {"per_unit": True}, "cubic=True"),
        (tj.Physics(potential=lambda x: x**2 + jnp.cos(4 * x)), {}, "another shape"),
        (tj.Physics(kT=[1.0, 1.0, 1.0, 1.3]), {}, "baths=True"),
        (tj.Physics(kT=[1.0, 1.0, 1.0, 3.0]), {"per_unit": True}, "baths=True"),
    ],
)
def test_a_device_that_the_model_does_not_fit_is_noticed(device, options, message):
    with pytest.warns(UserWarning, match=message):
        training.calibrate(PARAMS, recording(KEY, device), INPUTS, clock=CLOCK, **options)


def test_forces_other_than_those_programmed_are_noticed():
    assumed = PARAMS._replace(input_couplings=PARAMS.input_couplings.at[0].multiply(-1))
    with pytest.warns(UserWarning, match="not those that were programmed"):
        training.calibrate(assumed, recording(KEY), INPUTS, clock=CLOCK)


def test_each_unit_can_have_its_own_bath():
    device = tj.Physics(kT=[0.5, 1.0, 2.0, 1.0])
    physics, errors = training.calibrate(
        PARAMS, recording(KEY, device), INPUTS, clock=CLOCK, baths=True
    )
    assert np.all(np.abs(physics.kT - device.kT) < 4.5 * errors["kT"])
    assert np.any(np.abs(physics.kT - 1) > 4.5 * errors["kT"])

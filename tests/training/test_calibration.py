import jax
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

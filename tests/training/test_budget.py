"""The audits of a heat budget, which run between the compiled stretches of training."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY
from jax.tree_util import Partial

from thermojax.training import fit
from thermojax.training.fitting.budget import Budgeted, settled_multiplier

STEPS, LEG = 400, 16
SGD = optax.sgd(1.0)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Counting:
    """Under `SGD` the parameter counts the steps. The heat is always 1."""

    def loss_and_heat(self, key, params, batch):
        return -params, jnp.ones(())


def run(budget, audit, **options):
    objective = Budgeted(Counting(), budget, STEPS, Partial(audit))
    return fit(KEY, 0.0, objective, SGD, np.zeros(8), steps=STEPS, batch_size=2, **options)


def test_a_budget_that_is_far_from_binding_compiles_no_audit():
    def audit(key, params):
        raise AssertionError("it was traced")

    assert run(100.0, audit).history[-1]["budget_used"] == pytest.approx(0.01, abs=1e-4)


def test_each_leg_ends_in_an_audit_wherever_the_reports_fall():
    audited = []

    def audit(key, params):
        jax.debug.callback(lambda step: audited.append(int(step)), params)
        return jnp.full((), 1.5)

    history = run(1.0, audit, report_every=7).history
    jax.effects_barrier()
    assert audited == list(range(LEG - 1, STEPS, LEG))
    assert history[-1]["budget_used"] == pytest.approx(1.5, abs=1e-3)


def test_a_run_that_is_killed_within_a_leg_resumes_exactly(tmp_path):
    def stop(params):
        if params > 20:
            raise KeyboardInterrupt
        return {}

    noisy = partial(run, 1.0, lambda key, _: jax.random.uniform(key), report_every=7)
    with pytest.raises(KeyboardInterrupt):
        noisy(checkpoint=tmp_path / "c.npz", monitor=stop)
    assert noisy(checkpoint=tmp_path / "c.npz").history == noisy().history


def test_a_multiplier_that_overshot_comes_down_however_low_the_heat_falls():
    def after_a_run(multiplier):
        budgeted = Budgeted(None, budget=10.0, steps=100, multiplier=multiplier)
        dual = jax.tree.map(jnp.asarray, budgeted.first_dual())._replace(heat=jnp.float32(0))
        dual = jax.lax.fori_loop(0, 100, lambda _, d: budgeted.steer(d, jnp.float32(0)), dual)
        return settled_multiplier([jax.device_get(dual).report()])

    assert 0.01 < after_a_run(1000.0) <= Budgeted.slight
    assert after_a_run(0.001) == pytest.approx(0.001, 1e-3)

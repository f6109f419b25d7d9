"""Starts from thermal equilibrium, which need no reset."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from thermojax.computers.starts.base import ALWAYS_LEFT_OUT, Setting, Start, Timeline
from thermojax.physics.engine.plan import Plan
from thermojax.physics.engine.results import Run
from thermojax.physics.model import Clock, Params, Physics
from thermojax.physics.model.potential import require_network
from thermojax.physics.running.simulate import simulate, simulate_by
from thermojax.plumbing.shapes import Key

_DEALT_ROWS = 8  # equilibrium states from which a training batch draws its initial states


class _Equilibrated(Start):
    left_out = f"the wait for equilibrium to return, {ALWAYS_LEFT_OUT}"

    @property
    def reset(self) -> str:
        return self.name

    def reset_work(self, units: int, precision: float) -> float:
        return 0.0

    def settings(self) -> list[Setting]:
        return [Setting("reset", self.name)]

    def timeline(self, inputs: Any) -> Timeline:
        raise ValueError(f"a netlist needs the start zero, stream or listening, not {self.name}")


class Uncoupled(_Equilibrated):
    """The units wait in equilibrium with every coupling and bias off."""

    name = "uncoupled"

    def x0(self, key: Key, params: Params, inputs: Any, physics: Physics, dt: float) -> Any:
        require_network(physics, "the start uncoupled")
        bare, idle = jax.tree.map(jnp.zeros_like, (params, jnp.asarray(inputs)))
        options: PyTree = {"clock": Clock(dt, dt), "x0": "thermal", "save": [0.0]}
        run = simulate(jax.random.fold_in(key, 3), bare, idle, physics=physics, **options)
        return jax.lax.stop_gradient(run.path[..., 0, :])

    def rehearse(self, plan: Plan, key: Key, params: Params, inputs: Any, physics: Physics) -> Run:
        """Uncoupled units are independent, so each draws its start from a few shared samples."""
        few = self.x0(key, params, inputs[:_DEALT_ROWS], physics, plan.clock.dt)
        shape = len(inputs), few.shape[1]
        picks = jax.random.randint(jax.random.fold_in(key, 4), shape, 0, len(few))
        return simulate_by(plan, key, params, inputs, physics, jnp.take_along_axis(few, picks, 0))

    def _work_in_words(self, physics: Physics) -> str:
        return (
            "switching the couplings, biases and input on around thermal units, and off after the "
            "answer"
        )


class Thermal(_Equilibrated):
    """The units wait in equilibrium with only the input off."""

    name = "thermal"
    _switches_only_input = True

    def x0(self, key: Key, params: PyTree, inputs: Any, physics: Physics, dt: float) -> Any:
        return "thermal"

    def rehearse(self, plan: Plan, key: Key, params: PyTree, inputs: Any, physics: Physics) -> Run:
        raise ValueError("training cannot go through the start thermal: uncoupled is the nearest")

    def _work_in_words(self, physics: Physics) -> str:
        return "switching the input on in equilibrium, and off after the answer"

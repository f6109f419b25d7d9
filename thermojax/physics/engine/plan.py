"""The options of a run, checked, and fixed at compile time."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from jax import Array
from jax.sharding import Mesh

from thermojax.physics.engine.integrators import INTEGRATORS, Integrator
from thermojax.physics.engine.noise import NOISES, Noise
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Physics

T = TypeVar("T")
Save: TypeAlias = str | Sequence[float] | np.ndarray | Array


class Plan(NamedTuple):
    clock: Clock
    integrator: Integrator
    noise: Noise
    save: str | tuple[int, ...]  # "final", "path", or the steps to keep
    mesh: Mesh | None
    check_start: bool = True  # whether the step could be unstable at the start and nowhere later

    @classmethod
    def of(
        cls,
        physics: Physics,
        clock: Clock,
        integrator: str | None = None,
        noise: str = "gaussian",
        save: Save = "final",
        mesh: Mesh | None = None,
    ) -> "Plan":
        inertial = physics.mass is not None
        name = integrator or ("baoab" if inertial else "euler")
        scheme = _choose("integrator", name, INTEGRATORS)
        if inertial != (name == "baoab"):
            raise ValueError(
                f"the integrator {name!r} does not suit units with{'' if inertial else 'out'} a "
                "mass: 'baoab' is for those that have one, and the others for those that do not"
            )
        return cls(clock, scheme, _choose("noise", noise, NOISES), _saved_steps(save, clock), mesh)


def _choose(what: str, name: str, options: Mapping[str, T]) -> T:
    if name not in options:
        raise ValueError(f"unknown {what} {name!r}: choose from {', '.join(options)}")
    return options[name]


def _saved_steps(save: object, clock: Clock) -> str | tuple[int, ...]:
    if not isinstance(save, str) and (times := np.asarray(save)).ndim == 1 and len(times):
        return tuple(clock.step_at(time) for time in times.tolist())
    if not isinstance(save, str) or save not in ("final", "path"):
        raise ValueError(f"save must be 'final', 'path' or a sequence of times, not {save!r}")
    return save

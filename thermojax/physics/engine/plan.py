"""The options of a run, checked. All but the saved times are fixed at compile time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import PyTree

from thermojax.physics.engine import integrators
from thermojax.physics.engine.integrators import Integrator
from thermojax.physics.engine.noise import NOISES, Noise
from thermojax.physics.engine.stability import may_be_unbounded
from thermojax.physics.model import Clock, Physics
from thermojax.physics.model.functions import as_pytree, fingerprint
from thermojax.plumbing import backend
from thermojax.plumbing.trees import STATIC

Save: TypeAlias = str | Sequence[float] | np.ndarray | Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    clock: Clock
    integrator: Integrator = field(metadata=STATIC)
    noise: Noise = field(metadata=STATIC)
    mesh: Mesh | None = field(metadata=STATIC)
    tuning: backend.Tuning = field(metadata=STATIC)
    books: bool = field(metadata=STATIC)
    check_floor: bool = field(metadata=STATIC)  # test in the run that V is bounded below
    check_start: bool = field(default=True, metadata=STATIC)  # test the first step too
    save: str | int = field(default="final", metadata=STATIC)  # "final", "path" or a count
    slots: PyTree = None  # for each step, the slot of the first saved time that is not past
    order: PyTree = None  # each saved time's slot, or None if the times are increasing
    until: PyTree = None  # whether a state ends its trajectory
    revision: str = field(default="", metadata=STATIC)  # `fingerprint`s of the user's functions

    @classmethod
    def of(
        cls,
        physics: Physics,
        clock: Clock,
        save: Save = "final",
        integrator: str | Integrator | None = None,
        noise: str = "gaussian",
        mesh: Mesh | None = None,
        books: bool = False,
    ) -> "Plan":
        if noise not in NOISES:
            raise ValueError(f"unknown noise {noise!r}: choose from {', '.join(NOISES)}")
        scheme, floor = integrators.choose(integrator, physics), may_be_unbounded(physics)
        plan = cls(clock, scheme, NOISES[noise], mesh, backend.tuning(mesh), bool(books), floor)
        if books and isinstance(save, str) and save == "final":
            save = [clock.duration]
        if isinstance(save, str) and save in ("final", "path"):
            return replace(plan, save=save)
        if isinstance(save, str) or (times := np.asarray(save, float)).ndim != 1 or not len(times):
            raise ValueError(f"save must be 'final', 'path' or a sequence of times, not {save!r}")
        steps, wanted = clock.steps_at(times), np.zeros(clock.steps + 1, np.int32)
        wanted[steps] = 1
        slots = np.cumsum(wanted, dtype=np.int32) - wanted
        order = None if np.all(np.diff(steps) > 0) else slots[steps]
        return replace(plan, save=int(wanted.sum()), slots=slots, order=order)

    @property
    def saved_times(self) -> int:
        """How many records a run keeps."""
        if isinstance(self.save, int):
            return self.save if self.order is None else len(self.order)
        return self.clock.steps + 1 if self.save == "path" else 0

    def stopping(self, until: Callable | None, units: int, dtype: DTypeLike) -> "Plan":
        """The plan with trajectories that stop when `until(x)` holds.

        They may be escaping from a well, so V is no longer required to be bounded below.
        """
        if until is None:
            return self
        until = as_pytree(until, "until")
        digest, returned = fingerprint(until, jax.ShapeDtypeStruct((units,), dtype))
        if getattr(returned, "shape", None) != () or returned.dtype != bool:
            raise ValueError(f"until(x) must give one truth value for a state (N,), not {returned}")
        return replace(self, until=until, revision=self.revision + digest, check_floor=False)

    def retried(self, clock: Clock) -> "Plan":
        """A plan that saves nothing, to find out only whether the run diverges on another clock."""
        bare: PyTree = {"mesh": None, "books": False, "save": "final", "slots": None, "order": None}
        return replace(self, clock=clock, check_start=True, **bare)

"""The keywords that `simulate`, `drive` and `stream` share, for type checkers."""

from collections.abc import Callable
from typing import TypeAlias, TypedDict

from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from thermojax.physics.engine.integrators import Integrator
from thermojax.physics.engine.plan import Save
from thermojax.physics.model import Clock

Until: TypeAlias = Callable[[Array], ArrayLike]


class RunOptions(TypedDict, total=False):
    clock: Clock
    save: Save
    integrator: str | Integrator | None
    noise: str
    mesh: Mesh | None

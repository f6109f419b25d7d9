"""What users can plug into `fit`. Each is a `typing.Protocol`: match it, no need to inherit."""

from typing import Protocol, runtime_checkable

from jaxtyping import PyTree

from thermojax.physics.model.potential import Physics
from thermojax.plumbing.shapes import Key, Number


@runtime_checkable
class Objective(Protocol):
    """What `fit` minimises. A plain function will do.

    If it needs large arrays, make it a pytree, for instance with `jax.tree_util.Partial`, so that
    they are not baked into the compiled program.
    """

    def __call__(self, key: Key, params: PyTree, batch: PyTree, /) -> tuple[Number, PyTree]:
        """Evaluate the loss and its gradient on one batch.

        Args:
            key: The source of this update's noise.
            params: The current parameters, in the pytree that `fit` was given.
            batch: Rows of `fit`'s data, as arrays `(batch_size, ...)`, after any transform.

        Returns:
            The scalar loss, and its gradient with the structure of `params`. For a leaf that is not
            a float, the gradient may be `None`, as in Equinox, or a `float0`.
        """


@runtime_checkable
class Transform(Protocol):
    """A change to each batch before the objective sees it, such as augmentation."""

    def __call__(self, key: Key, batch: PyTree, /) -> PyTree:
        """Change one batch.

        Args:
            key: A random key for this batch, independent of the objective's.
            batch: Rows of `fit`'s data, as arrays `(batch_size, ...)`.

        Returns:
            The batch that the objective is to see.
        """


@runtime_checkable
class HasPhysics(Protocol):
    """An objective that says which units it runs.

    If they are linear, `fit` keeps their potential bounded. A checkpoint remembers the physics,
    with any energy or force.

    If the objective is a dataclass, `DeviceAware` can put each chip's physics in its place.
    """

    @property
    def physics(self) -> Physics:
        """The units and the bath."""


@runtime_checkable
class RunsOnChips(Protocol):
    """An objective that adapts itself to a chip, for `DeviceAware`."""

    def on_chip(self, physics: Physics, readout_noise: Number | None) -> Objective:
        """Adapt the objective to one fabricated chip.

        Args:
            physics: The chip's own constants, which differ from the design's.
            readout_noise: The standard deviation of the chip's read-out noise, in units of x, or
                None if it has none.

        Returns:
            The same objective, with that physics and that noise.
        """


@runtime_checkable
class MayBeUntraceable(Protocol):
    """An objective that JAX may be unable to compile, such as one with hardware behind it."""

    @property
    def traceable(self) -> bool:
        """If False, `fit` calls it from Python at each step."""


def is_traceable(objective: object) -> bool:
    """Whether JAX may compile the objective. It may, unless the objective says otherwise."""
    return not isinstance(objective, MayBeUntraceable) or objective.traceable

"""What the steps of a run add up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from thermojax.plumbing.shapes import States

_COMPENSATED_STEPS = 8192  # beyond this many, float32 rounding could swallow a step's move


class Sums(NamedTuple):
    """Each unit's running position, work, heat and entropy. A sum that is not needed is None.

    Attributes:
        lost: What rounding has taken from each of the others, on a long clock.
    """

    x: States
    work: PyTree
    heat: PyTree
    entropy: PyTree
    lost: PyTree = None

    def for_run_of(self, steps: int) -> "Sums":
        """Ready for Kahan's compensated summation, if so many steps need it."""
        if steps <= _COMPENSATED_STEPS or self.x.dtype != jnp.float32:
            return self
        return self._replace(lost=jax.tree.map(jnp.zeros_like, self))

    def plus(self, **changes: PyTree) -> "Sums":
        """Adds to those of the sums that are kept."""
        sums, lost = self, self.lost
        for name, change in changes.items():
            if (old := getattr(self, name)) is None or change is None:
                continue
            if lost is not None:
                change += getattr(lost, name)
            new = old + change
            sums = sums._replace(**{name: new})
            if lost is not None:  # an infinite entropy stays so
                lost = lost._replace(**{name: jnp.nan_to_num(change - (new - old))})
        return sums._replace(lost=lost)

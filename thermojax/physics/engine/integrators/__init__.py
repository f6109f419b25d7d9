"""The rules that take one time step, and the choice among them."""

import copy

from thermojax.physics.engine.integrators.baoab import BAOAB
from thermojax.physics.engine.integrators.base import Integrator
from thermojax.physics.engine.integrators.exact import Exact
from thermojax.physics.engine.integrators.leimkuhler_matthews import LeimkuhlerMatthews
from thermojax.physics.engine.integrators.overdamped import Euler, Heun, SemiImplicit
from thermojax.physics.model import Physics
from thermojax.physics.model.potential import is_linear, is_network, require_network
from thermojax.plumbing.trees import is_concrete

# The first that suits the units is their default.
NAMED = {
    "euler": Euler(),
    "heun": Heun(),
    "semi-implicit": SemiImplicit(),
    "leimkuhler-matthews": LeimkuhlerMatthews(),
    "exact": Exact(),
    "baoab": BAOAB(),
}


def _suiting(physics: Physics) -> dict[str, Integrator]:
    return {
        name: each for name, each in NAMED.items() if each.inertial == (physics.mass is not None)
    }


def for_long_steps(physics: Physics) -> Integrator:
    """One that is `implicit`, if any suits the units, and otherwise their default.

    A general energy keeps its default too, since its curvatures cost N forces.
    """
    cheap = is_network(physics)
    return max(_suiting(physics).values(), key=lambda each: each.implicit and cheap)


def choose(integrator: str | Integrator | None, physics: Physics) -> Integrator:
    """The integrator that a user means, checked."""
    suiting = _suiting(physics)
    chosen = integrator or next(iter(suiting))
    if not isinstance(
        scheme := NAMED.get(chosen) if isinstance(chosen, str) else chosen, Integrator
    ):
        raise ValueError(
            f"unknown integrator {chosen!r}: choose from {', '.join(NAMED)}, or give an instance "
            "of thermojax.integrators.Integrator"
        )
    if scheme.inertial != (physics.mass is not None):
        raise ValueError(
            f"the integrator {chosen!r} does not suit units with{'out' * scheme.inertial} a mass: "
            f"choose from {', '.join(suiting)}"
        )
    if isinstance(scheme, Exact):
        require_network(physics, "the integrator 'exact'")
        if (physics.potential or is_concrete(physics.j4)) and not is_linear(physics):
            raise ValueError("the integrator 'exact' is only for linear units, with j4 = 0")
    hash(scheme)  # compiled programs are kept under its settings, so none may change in place
    return copy.copy(scheme)

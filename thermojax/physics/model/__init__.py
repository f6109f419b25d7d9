"""What a computer is: its potential, clock and couplings, and how they may change with time."""

from thermojax.physics.model.clock import Clock
from thermojax.physics.model.landscape import Landscape
from thermojax.physics.model.potential import Params, Physics

__all__ = ["Clock", "Landscape", "Params", "Physics"]

"""Simulate and train thermodynamic computers in JAX."""

from thermojax.physics import topology
from thermojax.physics.action import action, action_grad
from thermojax.physics.clock import Clock
from thermojax.physics.potential import Params, Physics, energy
from thermojax.physics.simulate import Run, simulate
from thermojax.physics.stability import DivergenceError

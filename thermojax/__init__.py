"""Simulate and train thermodynamic computers in JAX.

The physics and trained computers are here. `thermojax.training`, `thermojax.recipes`,
`thermojax.hardware` and `thermojax.figures` are imported on first use.
"""

import importlib
from types import ModuleType

from thermojax import data
from thermojax.computer import Computer
from thermojax.metrics import accuracy_over_time, evaluate
from thermojax.physics import topology
from thermojax.physics.action import action, action_grad
from thermojax.physics.clock import Clock
from thermojax.physics.potential import Params, Physics, energy
from thermojax.physics.simulate import Run, simulate
from thermojax.physics.stability import DivergenceError
from thermojax.storage import load, save

__all__ = [
    "Clock",
    "Computer",
    "DivergenceError",
    "Params",
    "Physics",
    "Run",
    "accuracy_over_time",
    "action",
    "action_grad",
    "data",
    "energy",
    "evaluate",
    "load",
    "save",
    "simulate",
    "topology",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("figures", "hardware", "recipes", "training"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

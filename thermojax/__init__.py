"""Simulate and train thermodynamic computers in JAX.

The physics and trained computers are here. `thermojax.training`, `thermojax.recipes`,
`thermojax.hardware` and `thermojax.figures` are imported on first use.
"""

import importlib
from types import ModuleType

from thermojax import data, equilibrium, integrators, linalg
from thermojax.compat import pickles as _pickles  # noqa: F401  (it finds the old modules)
from thermojax.computers.computer import Computer
from thermojax.computers.generator import Generated, Generator, Stage
from thermojax.computers.metrics import accuracy_over_time, evaluate, with_probabilities
from thermojax.computers.starts import Listening
from thermojax.computers.storage import load, save
from thermojax.limits import SpeedLimit, speed_limit
from thermojax.physics.engine.faults import DivergenceError, Doubt, Failure
from thermojax.physics.engine.results import Books, Driven, Run
from thermojax.physics.model import topology
from thermojax.physics.model.bonds import Bonds
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.landscape import energy
from thermojax.physics.model.potential import Params, Physics
from thermojax.physics.running import protocols
from thermojax.physics.running.action import action, action_grad, driven_action, entropy_production
from thermojax.physics.running.drive import drive
from thermojax.physics.running.simulate import simulate
from thermojax.physics.running.stream import stream

__version__ = "0.2.0"

__all__ = [
    "Bonds",
    "Books",
    "Clock",
    "Computer",
    "DivergenceError",
    "Doubt",
    "Driven",
    "Failure",
    "Generated",
    "Generator",
    "Listening",
    "Params",
    "Physics",
    "Run",
    "SpeedLimit",
    "Stage",
    "accuracy_over_time",
    "action",
    "action_grad",
    "data",
    "drive",
    "driven_action",
    "energy",
    "entropy_production",
    "equilibrium",
    "evaluate",
    "integrators",
    "linalg",
    "load",
    "protocols",
    "save",
    "simulate",
    "speed_limit",
    "stream",
    "topology",
    "with_probabilities",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("figures", "hardware", "recipes", "training"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

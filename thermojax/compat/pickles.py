"""The modules of earlier releases, which pickles still name.

A pickle holds each class and function as a module and a name. When one of the modules below is
imported, it looks its names up where they now live.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

import jax
from jax import Array
from jaxtyping import PyTree

from thermojax.physics.running import protocols


def _now_in(package: str, folder: str, modules: str) -> dict[str, list[str]]:
    return {f"{package}.{name}": [f"{package}.{folder}.{name}"] for name in modules.split()}


_HOMES = {
    **{name: [f"computers.{name}"] for name in ("computer", "generator", "metrics", "starts")},
    "storage": ["computers.storage"],
    "moved": ["compat.pickles"],
    **_now_in("physics", "model", "bonds clock couplings rescaling topology"),
    **_now_in("physics", "engine", "noise"),
    **_now_in("physics", "running", "action drive stream"),
    "physics.potential": ["physics.model.potential", "physics.model.landscape"],
    "physics.protocols": ["physics.running.protocols", "compat.pickles"],
    "physics.simulate": ["physics.running.simulate", "physics.engine.results"],
    "physics.stability": ["physics.engine.faults"],
    "physics.stepping": ["physics.engine.results"],
    "physics.engine.books": ["physics.engine.results"],
    **_now_in("training", "fitting", "batches checkpoint interfaces loop masks optimizer"),
    **_now_in("training", "objectives", "action guide losses noising pathwise response"),
    **_now_in("training", "teachers", "augment kernel"),
    **_now_in("training", "device", "calibration evolution"),
    "training.teacher": ["training.teachers.network"],
    "recipes.common": ["recipes.phases"],
    "recipes.stages": ["recipes.phases"],
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "thermojax" and rest in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        for home in _HOMES[module.__name__.removeprefix("thermojax.")]:
            names = vars(importlib.import_module(f"thermojax.{home}"))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


sys.meta_path.append(_Finder())


# A pickled protocol is one of these four functions, with all its arguments but the time.


def _held(value: PyTree, t: float) -> PyTree:
    return value


def _interpolate(knots: Array, constant: PyTree, moving: PyTree, t: float) -> PyTree:
    def one(fixed: PyTree, stack: PyTree) -> PyTree:
        return fixed if stack is None else protocols.piecewise(knots, stack)(t)

    return jax.tree.map(one, constant, moving, is_leaf=lambda node: node is None)


def _in_turn(curves: Sequence, starts: Sequence, durations: Sequence, t: float) -> PyTree:
    return protocols.sequence(*zip(curves, durations, strict=True))(t)


def _reversed(protocol: PyTree, duration: float, t: float) -> PyTree:
    return protocols.reverse(protocol, duration)(t)

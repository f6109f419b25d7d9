"""A model's parameters, physics and clock, as a file holds them."""

import warnings
from collections.abc import Callable
from dataclasses import asdict
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from thermojax.computers.generator import Stage
from thermojax.computers.storage import pytrees
from thermojax.computers.storage.pytrees import Arrays
from thermojax.files import Json
from thermojax.physics.model import Clock, Params, Physics
from thermojax.physics.model.couplings import each_bond_once, from_arrays, to_arrays
from thermojax.physics.model.potential import CONSTANTS, OPTIONAL_CONSTANTS, constants, is_network
from thermojax.physics.model.probing import values_near

_SAME_FUNCTION = 1e-3  # the relative change in its values that rounding elsewhere could make


class Code(NamedTuple):
    """What the user gives `load`, since no file holds it."""

    potential: Callable | None = None
    energy: Callable | None = None
    force: Callable | None = None
    like: PyTree = None


def split(model: Stage, inputs: int, prefix: str = "") -> tuple[Arrays, Json]:
    """The arrays, whose names begin with `prefix`, and the JSON values."""
    params, physics, clock = model
    meta: Json = {"physics": _stored_constants(physics), "clock": asdict(clock)}
    if physics.energy is None:
        arrays = _split_network(params, prefix)
    else:
        arrays, meta["params"] = pytrees.split(params, prefix)
    if not is_network(physics):
        meta["model"] = {
            "name": "network" if physics.energy is None else "custom",
            "units": model.units,
            "force": physics.force is not None,
            "checks": _checks(model, inputs),
        }
    return arrays, meta


def join(arrays: Arrays, meta: Json, inputs: int | None, code: Code, prefix: str = "") -> Stage:
    """Rebuild the model that `split` stored, with the user's functions from `code`."""
    model = meta.get("model", {"name": "network", "force": False})
    _check_code(model, code)
    given = {name: meta["physics"][name] for name in ("kT", "mobility")}
    given |= {name: meta["physics"].get(name) for name in OPTIONAL_CONSTANTS}
    if model["name"] == "network":
        params = _join_network(arrays, inputs, prefix)
        given |= {name: meta["physics"][name] for name in ("j2", "j4")}
    else:
        params = pytrees.join(arrays, meta["params"], code.like)
        given |= {"energy": code.energy, "units": model["units"]}
    physics = Physics(**given, potential=code.potential, force=code.force)
    joined = Stage(params, physics, Clock(meta["clock"]["duration"], meta["clock"]["dt"]))
    if model.get("checks"):
        _warn_of_other_functions(_checks(joined, inputs or 0), model["checks"])
    return joined


def version_for(physics: Physics) -> int:
    """The oldest format that holds this physics."""
    if not is_network(physics):
        return 4
    given = _stored_constants(physics)
    baths = any(np.ndim(given.get(name, 0)) for name in ("kT", "injected_kT"))
    if baths or not np.all(given.get("mass", 1)):
        return 3
    return 1 if set(given) == set(CONSTANTS) else 2


def _stored_constants(physics: Physics) -> Json:
    return {n: v for n, v in constants(physics).items() if n in CONSTANTS or np.any(v)}


def _check_code(model: Json, code: Code) -> None:
    if model["name"] not in ("network", "custom"):
        raise ValueError(f"this release has no model {model['name']!r}: upgrade thermojax")
    for name, needed in {"energy": model["name"] == "custom", "force": model["force"]}.items():
        if needed and getattr(code, name) is None:
            raise ValueError(f"it has its own {name}, which no file holds: load(path, {name}=...)")
        if getattr(code, name) is not None and not needed:
            raise ValueError(f"it has no {name} of its own: leave {name}= out")
    if code.like is not None and model["name"] != "custom":
        raise ValueError("its parameters are the network's: leave like= out")


def _checks(model: Stage, inputs: int) -> Json:
    """The user's functions at a few states, about as far out as free units would diffuse."""
    if not inputs:  # their number may be unknown
        return {}
    params, physics, clock = model
    diffusion = np.mean(physics.mobility) * np.mean(physics.noise_kT)
    length = float(np.sqrt(2 * diffusion * clock.duration)) or 1.0
    rows = np.random.RandomState(0).randn(2, inputs).astype(np.float32)
    found = values_near(params, rows, physics, length)
    return {name: values.reshape(len(values), -1)[:, :8].tolist() for name, values in found.items()}


def _warn_of_other_functions(now: Json, then: Json) -> None:
    for name in now.keys() & then.keys():
        change = np.abs(np.subtract(now[name], then[name])).max()
        if change > _SAME_FUNCTION * np.abs(then[name]).max():
            warnings.warn(
                f"this {name} has other values than the one that the computer was saved with",
                stacklevel=5,
            )


def _split_network(params: Params, prefix: str) -> Arrays:
    w, j, b = params
    arrays = to_arrays(w, "input_couplings") | to_arrays(each_bond_once(j), "couplings")
    arrays["biases"] = np.asarray(b)
    return {prefix + name: _finite(array, name) for name, array in arrays.items()}


def _join_network(arrays: Arrays, inputs: int | None, prefix: str) -> Params:
    def numbers(name: str) -> Array:
        return jnp.asarray(_finite(arrays[name], name) * 1.0)

    w, j, b = (prefix + name for name in Params._fields)
    return Params(
        from_arrays(arrays, w, numbers, inputs), from_arrays(arrays, j, numbers, None), numbers(b)
    )


def _finite(array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite numbers, but holds NaN, infinity or text")
    return array

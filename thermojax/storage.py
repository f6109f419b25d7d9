"""A computer's file: an `.npz` that NumPy alone can open. The format is in docs/formats.md."""

from collections.abc import Callable
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from thermojax import files
from thermojax.computer import Computer
from thermojax.data.dataset import Schema
from thermojax.data.preprocessing import Preprocessing
from thermojax.physics.clock import Clock
from thermojax.physics.potential import CONSTANTS, Params, Physics

FORMAT_VERSION = 1
_SHIPPED = Path(__file__).parent / "pretrained"
_NAMES = [field.name for field in fields(Schema) if field.name != "inputs"]


def save(path: files.PathLike, computer: Computer) -> None:
    """Write a computer atomically: `path` ends up as the old file or the whole new one."""
    arrays = {name: np.asarray(array) for name, array in computer.params._asdict().items()}
    arrays["couplings"] = np.triu(arrays["couplings"], 1)
    _check_finite(arrays)
    meta = {
        "format_version": FORMAT_VERSION,
        "physics": {name: getattr(computer.physics, name) for name in CONSTANTS},
        "custom_potential": computer.physics.potential is not None,
        "clock": asdict(computer.clock),
        "outputs": computer.outputs,
        "preprocessing": asdict(computer.preprocessing),
        "readout": asdict(computer.readout) if computer.readout else None,
        **{name: getattr(computer.schema, name) for name in _NAMES},
        "training": computer.training,
    }
    files.write_npz(path, arrays, meta)


def load(source: files.PathLike, *, potential: Callable[[Array], Array] | None = None) -> Computer:
    """Open a shipped computer by name, or a file. No code in a file is ever run.

    A file cannot hold a function, so a computer with its own `potential` needs it passed again.

    >>> load("mnist-paper")
    <Computer: 784 inputs, 64 hidden, 10 outputs>
    """
    shipped = {path.stem: path for path in sorted(_SHIPPED.glob("*.npz"))}
    path = shipped.get(source, Path(source)) if isinstance(source, str) else Path(source)
    path = path / "computer.npz" if path.is_dir() else path
    if not path.is_file():
        raise FileNotFoundError(
            f"{path} is neither a file nor a shipped computer ({', '.join(shipped)})"
        )
    arrays, meta = files.read_versioned(path, "computer", FORMAT_VERSION)
    if meta.get("custom_potential") and potential is None:
        raise ValueError(f"{path} has its own on-site potential: load(path, potential=...)")
    try:
        return _assemble(arrays, meta, potential)
    except KeyError as error:
        raise ValueError(f"{path} is not a whole computer: it lacks {error}") from error
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is not a valid computer: {error}") from error


def _assemble(arrays: dict[str, np.ndarray], meta: dict[str, Any], potential: Any) -> Computer:
    _check_finite({name: arrays[name] for name in Params._fields})
    params = Params(*(jnp.asarray(arrays[name] * 1.0) for name in Params._fields))
    readout = _preprocessing(meta["readout"]) if meta.get("readout") else None
    physics = Physics(**{name: meta["physics"][name] for name in CONSTANTS}, potential=potential)
    plain = Computer(params, meta["outputs"], physics, readout=readout)
    names = {name: tuple(meta[name]) for name in _NAMES if meta.get(name) is not None}
    if classes := names.get("class_names", plain.schema.class_names):
        names["class_names"] = tuple(map(str, classes))
    return Computer(
        params,
        meta["outputs"],
        physics,
        Clock(meta["clock"]["duration"], meta["clock"]["dt"]),
        _preprocessing(meta["preprocessing"]),
        readout,
        Schema(plain.schema.inputs, **names),
        meta.get("training") or {},
    )


def _preprocessing(stored: dict[str, Any]) -> Preprocessing:
    mean, std = (np.asarray(stored[name], float) for name in ("mean", "std"))
    return Preprocessing(
        mean if mean.ndim else float(mean), std if std.ndim else float(std), stored["norm"]
    )


def _check_finite(arrays: dict[str, np.ndarray]) -> None:
    for name, array in arrays.items():
        if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite numbers, but holds NaN, infinity or text")

"""Saving and loading computers and generators."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import singledispatch
from pathlib import Path

import numpy as np
from jax import Array
from jaxtyping import PyTree

from thermojax import files
from thermojax.compat.pictures import with_unstated_pictures
from thermojax.computers.computer import Computer
from thermojax.computers.generator import Generator, Stage
from thermojax.computers.starts import Listening
from thermojax.computers.storage import models
from thermojax.computers.storage.models import Code
from thermojax.computers.storage.pytrees import Arrays
from thermojax.data.columns import Column
from thermojax.data.dataset import MNIST_SHAPE, Schema
from thermojax.data.preprocessing import Preprocessing
from thermojax.data.signals import FrontEnd
from thermojax.files import Json
from thermojax.physics.model.potential import Params, functions, input_count

FORMAT_VERSION = 4
_SHIPPED = Path(__file__).parents[2] / "pretrained"
_NAMES = ("class_names", "image_shape", "input_names", "target_names", "target_columns")
_BENDS = ("centre", "knee")


def save(path: files.PathLike, computer: Computer | Generator) -> None:
    """Write a computer or a generator atomically: `path` ends up as the old file or the new one.

    The file has the oldest format that can hold it, so that older releases open what they can run.

    Args:
        path: The file, a NumPy `.npz` archive. No suffix is added, and missing folders are made.
        computer: A `Computer` or a `Generator`. Its own potential, energy or force is code, which
            is not stored: give it to `load` again.

    Raises:
        ValueError: If a parameter is not finite; or if a generator has sparse `Bonds`, or its own
            functions in only some stages.
        TypeError: If `computer` is neither a `Computer` nor a `Generator`.
    """
    files.write_npz(path, *_split(computer))


def load(
    source: files.PathLike,
    *,
    potential: Callable[[Array], Array] | None = None,
    energy: Callable | None = None,
    force: Callable | None = None,
    like: PyTree = None,
) -> Computer | Generator:
    """Open a computer or a generator. No code in a file is ever run, so none holds a function.

    Args:
        source: The name of a shipped model, such as `"mnist-paper"`; a file that `save` wrote; or a
            training run's folder, which holds a `computer.npz`.
        potential: The on-site potential, if it was saved with its own.
        energy: The energy function, if it was saved with its own. One that gives other values than
            at saving warns.
        force: The non-conservative force, if it was saved with one. It is checked in the same way.
        like: For an energy whose parameters hold classes or functions of their own, such as an
            Equinox module: a pytree of the same structure, whose numbers the file's replace. For a
            generator, one for each stage.

    Returns:
        A `Computer` or a `Generator`, whichever was saved.

    Raises:
        FileNotFoundError: If there is no such file. The message lists the shipped models.
        ValueError: If the file is damaged or has a newer format; if it needs a function or a `like`
            that is not given; or if it has no use for a given `energy`, `force` or `like`.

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
        join = _join_generator if "stages" in meta else _join_computer
        return join(arrays, meta, Code(potential, energy, force, like))
    except KeyError as error:
        raise ValueError(f"{path} is not a whole computer: it lacks {error}") from error
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise ValueError(f"{path} cannot be loaded as a computer: {error}") from error


@singledispatch
def _split(computer: object) -> tuple[Arrays, Json]:
    raise TypeError(f"expected a Computer or a Generator, not a {type(computer).__name__}")


@_split.register
def _split_computer(computer: Computer) -> tuple[Arrays, Json]:
    schema, model = computer.schema, Stage(computer.params, computer.physics, computer.clock)
    arrays, meta = models.split(model, schema.inputs)
    meta |= {
        "custom_potential": computer.physics.potential is not None,
        "outputs": computer.outputs,
        "preprocessing": _stored(computer.preprocessing),
        "readout": _stored(computer.readout) if computer.readout else None,
        **{name: getattr(schema, name) for name in _NAMES},
        "training": computer.training,
    }
    optional = {
        "stream": computer.fade and {"fade": computer.fade},
        "inputs": schema.inputs if "input_couplings_pairs" in arrays or "model" in meta else None,
        "columns": schema.columns and [asdict(column) for column in schema.columns],
        "framing": schema.framing,
        "own_scale": schema.own_scale,
        "softmax_scales": computer.softmax_scales,
        "reset": computer.reset != "zero" and computer.reset,
        "listening": computer.listening and asdict(computer.listening) | {"rate": schema.rate},
    }
    meta |= {name: value for name, value in optional.items() if value}
    new = (
        computer.fade
        or set(arrays) != set(Params._fields)
        or not all(column.is_plain for column in schema.columns or ())
    )
    bent = any("knee" in (meta[name] or ()) for name in ("preprocessing", "readout"))
    newest = bent or "reset" in meta or "listening" in meta
    version = max(3 if newest else 2 if new else 1, models.version_for(computer.physics))
    return arrays, {"format_version": version, **meta}


def _join_computer(arrays: Arrays, meta: Json, code: Code) -> Computer:
    params, physics, clock = models.join(arrays, meta, meta.get("inputs"), code)
    readout = _preprocessing(meta["readout"]) if meta.get("readout") else None
    plain = Computer(params, meta["outputs"], physics, clock, readout=readout)
    preprocessing = _preprocessing(meta["preprocessing"])
    names: Json = {name: tuple(meta[name]) for name in _NAMES if meta.get(name) is not None}
    if classes := names.get("class_names", plain.schema.class_names):
        names["class_names"] = tuple(map(str, classes))
    if meta.get("columns"):
        names["columns"] = tuple(Column.from_json(column) for column in meta["columns"])
    schema = Schema(plain.schema.inputs or meta.get("inputs", 0), **names)
    if listening := meta.get("listening"):
        if not ((rate := listening["rate"]) is None or 0 < rate < np.inf):
            raise ValueError(f"its rate is {rate}")
        schema = replace(schema, signal=True, rate=rate)
        preprocessing = FrontEnd(**vars(preprocessing), emphasis=meta["preprocessing"]["emphasis"])
        listening = Listening(*(listening[name] for name in ("rest", "period", "tail")))
    elif meta.get("framing"):
        schema = replace(schema, framing=meta["framing"], own_scale=bool(meta.get("own_scale")))
    elif schema.image_shape:
        schema = with_unstated_pictures(schema, preprocessing)
    return replace(
        plain,
        preprocessing=preprocessing,
        schema=schema,
        training=meta.get("training") or {},
        fade=meta["stream"]["fade"] if meta.get("stream") is not None else None,
        softmax_scales=tuple(meta["softmax_scales"]) if meta.get("softmax_scales") else None,
        reset=meta.get("reset", "zero"),
        listening=listening,
    )


@_split.register
def _split_generator(generator: Generator) -> tuple[Arrays, Json]:
    own_functions = {frozenset(functions(stage.physics)) for stage in generator.stages}
    if len(own_functions) > 1:
        raise ValueError(
            "a generator's file has a custom potential, energy or force in every stage or in none"
        )
    arrays: Arrays = {}
    stages, inputs = [], len(generator.class_names)
    for k, stage in enumerate(generator.stages):
        own_arrays, own_meta = models.split(stage, inputs, f"stage{k}_")
        if any(name.endswith("_pairs") for name in own_arrays):
            raise ValueError("a generator's file holds dense stages, not Bonds")
        arrays |= own_arrays
        stages.append(own_meta | ({"inputs": inputs} if "model" in own_meta else {}))
        inputs = len(generator.class_names) + stage.units
    return arrays, {
        "format_version": max(2, *(models.version_for(s.physics) for s in generator.stages)),
        "stages": stages,
        "custom_potential": "potential" in own_functions.pop(),
        "readout": _stored(generator.readout),
        "class_names": generator.class_names,
        "image_shape": generator.image_shape,
        "training": generator.training,
    }


def _join_generator(arrays: Arrays, meta: Json, code: Code) -> Generator:
    likes = [None] * len(meta["stages"]) if code.like is None else code.like
    stages = tuple(
        models.join(arrays, stage, stage.get("inputs"), code._replace(like=like), f"stage{k}_")
        for k, (stage, like) in enumerate(zip(meta["stages"], likes, strict=True))
    )
    if (names := meta.get("class_names")) is None:
        names = range(input_count(stages[0].params))
    shape, readout = tuple(meta.get("image_shape") or MNIST_SHAPE), _preprocessing(meta["readout"])
    return Generator(stages, readout, shape, tuple(map(str, names)), meta.get("training") or {})


def _preprocessing(stored: Json) -> Preprocessing:
    mean, std = (np.asarray(stored[name], float) for name in ("mean", "std"))
    bends = {name: np.asarray(stored[name], float) for name in _BENDS if name in stored}
    return Preprocessing(
        mean if mean.ndim else float(mean),
        std if std.ndim else float(std),
        stored.get("norm"),
        **bends,
    )


def _stored(scaling: Preprocessing) -> Json:
    return {k: v for k, v in asdict(scaling).items() if v is not None or k not in _BENDS}

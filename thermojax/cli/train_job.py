"""What `train` has been asked to do: the data, the computer and the recipe, all checked."""

import argparse
import hashlib
from dataclasses import asdict
from typing import Any, NamedTuple

import jax
import numpy as np

import thermojax as tj
from thermojax.cli import common, train_options
from thermojax.data.pictures import in_grey
from thermojax.data.schema import Unlabelled
from thermojax.files import Json

PERHAPS_SEEN = "rows that the start may have been trained on"
_HELD_OUT, _MOST_HELD_OUT = 0.2, 10_000


class Job(NamedTuple):
    """All that a run needs.

    Attributes:
        train: The rows to train on.
        held_out: The others.
        start: The computer, as training will begin with it.
        recipe: How to train it.
        settings: What tells this run from another, when it is resumed.
        about: What the data become, for people.
        scored_on: What the `held_out` rows may be called.
        record: What to add to the computer's record of its training.
    """

    train: tj.data.Dataset
    held_out: tj.data.Dataset
    start: Any
    recipe: Any
    settings: Json
    about: str
    scored_on: str
    record: Json


def job_of(args: argparse.Namespace) -> Job:
    return (_drawing if train_options.wants_generator(args) else _answering)(args)


def _answering(args: argparse.Namespace) -> Job:
    from thermojax.compat import runs

    if args.grey:
        raise ValueError("--grey is for --generate: a classifier takes colour as it is")
    origin = common.open_model(args.start) if args.start else None
    like = origin.schema if origin else None
    if args.regression and origin and origin.readout is None:
        raise ValueError(f"--regression does not apply, since {args.start} is a classifier")
    dataset = common.open_data(args.data, args, regression=args.regression, like=like)
    fraction = args.validation
    if fraction is None:
        fraction = min(_HELD_OUT, _MOST_HELD_OUT / len(dataset))
    train, held_out = dataset.split(fraction, args.seed, refit=origin is None)
    start, recipe = train_options.computer_and_recipe(args, train, origin)
    settings = {
        "data": _digest(dataset.inputs, dataset.answers),
        "start": _digest(*jax.tree.leaves(start.params)),
        "recipe": asdict(recipe),
        "seed": args.seed,
        "defaults": runs.DEFAULTS,
        "validation": fraction,
        **train_options.device(args),
    }
    if not args.overwrite:
        asked = train_options.given(args, "epochs", "learning_rate")
        recipe, settings = runs.in_progress(args.out, recipe, settings, asked)
    if settings.get("defaults") != runs.DEFAULTS and not origin:
        start = runs.unbent(start, train)

    # Only a start that held out these very rows, as did all before it, has surely not seen them.
    split = {"data": settings["data"], "fraction": fraction, "seed": args.seed}
    unseen = tj.recipes.blank.is_blank(start) or start.training.get("held_out") == split
    scored_on = "training" if not len(held_out) else "validation" if unseen else PERHAPS_SEEN
    record = {"held_out": split} if scored_on == "validation" else {}
    targets = f" for {', '.join(start.schema.target_names)}" if start.schema.target_names else ""
    about = f"{common.described(start)}\nTraining {start}{targets} on {len(train):,} rows"
    return Job(train, held_out, start, recipe, settings, about, scored_on, record)


def _drawing(args: argparse.Namespace) -> Job:
    try:
        dataset = common.open_data(args.data, args)
    except Unlabelled:
        dataset = common.open_data(args.data, args, labelled=False)
    dataset = in_grey(dataset) if args.grey else dataset
    train, held_out = dataset.split(args.validation or 0, args.seed)
    start, recipe = train_options.generator_and_recipe(args, train)
    data = _digest(*(array for array in (train.inputs, train.targets) if array is not None))
    settings = {"data": data, "recipe": asdict(recipe), "seed": args.seed}
    about = f"{train.schema.describe()}\nTraining a generator on {len(train):,}"
    return Job(train, held_out, start, recipe, settings | train_options.device(args), about, "", {})


def _digest(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()

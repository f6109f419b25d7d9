"""Train a computer on your data.

Holds out a validation part, and writes computer.npz, metrics.json and figures. If the run is
interrupted, the same command resumes it.
"""

import argparse
import hashlib
import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax

import thermojax as tj
from thermojax import files
from thermojax.cli import common

if TYPE_CHECKING:  # the rest of the command starts faster without flax and matplotlib
    from thermojax.recipes import Trained
    from thermojax.recipes.settings import Recipe


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", help=common.DATA_HELP)
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add("--overwrite", action="store_true", help="replace a different or finished run in DIR")
    add("--regression", action="store_true", help="predict numbers rather than classes")
    add(
        "--validation",
        type=float,
        metavar="FRACTION",
        help="the part to hold out (0.2, or 10,000 rows if fewer)",
    )
    how = parser.add_mutually_exclusive_group().add_argument
    how(
        "--method",
        choices=("pathwise", "action"),
        help="pathwise (the default) is the more accurate; action is the paper's",
    )
    how("--recipe", metavar="NAME", help="the settings of a shipped computer, such as mnist-best")
    origin = parser.add_mutually_exclusive_group().add_argument
    origin("--hidden", type=common.count, default=64, metavar="N", help="hidden units (64)")
    origin("--start", metavar="MODEL", help="go on from this computer instead of from zero")
    add = parser.add_argument_group("overriding the recipe").add_argument
    add("--epochs", type=float, metavar="N", help="passes over the data")
    add("--learning-rate", type=float, metavar="RATE", help="pathwise: about 0.04; action: 1e-5")
    add("--heat-budget", type=float, metavar="KT", help="the mean heat to stay under (pathwise)")
    add("--bits", type=common.count, metavar="N", help="quantise the couplings (pathwise)")
    add(
        "--scatter",
        type=float,
        metavar="SD",
        help="anticipate this relative error in each parameter (pathwise)",
    )
    common.add_data_options(parser, "train")


def run(args: argparse.Namespace) -> None:
    start = common.open_model(args.start) if args.start else None
    like = start.schema if start else None
    dataset = common.open_data(args.data, args, regression=args.regression, like=like)
    fraction = min(0.2, 10_000 / len(dataset)) if args.validation is None else args.validation
    train, validation = dataset.split(fraction, args.seed)
    start = start or tj.recipes.untrained(train, args.hidden)
    recipe = _recipe(args, train, len(start.params.biases) - start.outputs)
    settings = {
        "data": hashlib.sha256(dataset.inputs.tobytes() + dataset.answers.tobytes()).hexdigest(),
        "start": hashlib.sha256(b"".join(array.tobytes() for array in start.params)).hexdigest(),
        "recipe": asdict(recipe),
        "seed": args.seed,
        "validation": fraction,
    }
    training, scoring = jax.random.split(jax.random.key(args.seed))

    with tj.recipes.run_folder(args.out, settings, overwrite=args.overwrite) as checkpoints:
        target = f" for {', '.join(start.schema.target_names)}" if start.schema.target_names else ""
        print(f"Training {start}{target} on {len(train):,} rows", file=sys.stderr)
        try:
            trained = tj.recipes.train(
                training, train, recipe, start=start, checkpoints=checkpoints, progress=True
            )
        except tj.DivergenceError as error:
            if not isinstance(error.params, tj.Params):
                raise
            tj.save(args.out / "last-good.npz", replace(start, params=error.params))
            raise tj.DivergenceError(f"{error} in {args.out / 'last-good.npz'}") from error
        part = "validation" if len(validation) else "training"
        scored = validation if len(validation) else train[:: max(len(train) // 10_000, 1)]
        metrics = {"scored_on": part, **tj.evaluate(scoring, trained.computer, scored)}
        _draw(scoring, args.out, trained, recipe.batch_size, scored, metrics)
        files.write_json(args.out / "metrics.json", {**metrics, "history": trained.history})
        record = {**trained.computer.training, "data": Path(args.data).name, "seed": args.seed}
        tj.save(args.out / "computer.npz", replace(trained.computer, training=record))
    text = f"Wrote {args.out / 'computer.npz'}. On the {part} rows:\n{common.describe(metrics)}"
    common.show(args, metrics, text)


def _recipe(args: argparse.Namespace, train: tj.data.Dataset, hidden: int) -> "Recipe":
    named = tj.recipes.RECIPES
    if args.recipe not in (None, *named):
        raise ValueError(f"unknown recipe {args.recipe!r}: choose from {', '.join(named)}")
    recipe = named.get(args.recipe) or tj.recipes.default_recipe(
        train, args.method or "pathwise", hidden, **_given(heat_budget=args.heat_budget)
    )
    changes = _given(
        epochs=args.epochs, learning_rate=args.learning_rate, heat_budget=args.heat_budget
    )
    flaws = _given(bits=args.bits, coupling_scatter=args.scatter, bias_scatter=args.scatter)
    if isinstance(recipe, tj.recipes.ActionRecipe) and (flaws or "heat_budget" in changes):
        raise ValueError("--heat-budget, --bits and --scatter need the pathwise method")
    if flaws and isinstance(recipe, tj.recipes.PathwiseRecipe):
        changes["imperfections"] = replace(
            recipe.imperfections or tj.hardware.Imperfections(), **flaws
        )
    return replace(recipe, **changes)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _draw(
    key: jax.Array,
    out: Path,
    trained: "Trained",
    batch_size: int,
    scored: tj.data.Dataset,
    metrics: dict[str, Any],
) -> None:
    figures, computer = tj.figures, trained.computer
    figures.save(out / "learning.png", figures.learning_curve(trained.history, batch_size))
    if computer.readout:
        figures.save(
            out / "parity.png", figures.parity(scored.answers, computer.predict(key, scored.inputs))
        )
    else:
        figures.save(out / "confusion.png", figures.confusion(metrics))

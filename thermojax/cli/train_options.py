"""The options of `train` that describe the computer and its recipe."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

import thermojax as tj
from thermojax.cli import common
from thermojax.files import Json
from thermojax.physics.model.rescaling import natural_scale

if TYPE_CHECKING:  # the rest of the command starts faster without flax and matplotlib
    from thermojax.recipes.settings import GeneratorRecipe, Recipe

_PHYSICS = {
    "j2": "the units' quadratic term; negative makes them bistable (1)",
    "j3": "their cubic term (0)",
    "j4": "their quartic term (1)",
    "kT": "the bath's thermal energy (1)",
    "mobility": "their mobility (1)",
    "mass": "gives them inertia",
}
_NOT_FOR_GENERATORS = (
    *("method", "hidden", "start", "topology", "bits", "scatter", "regression"),
    *("stream", "period", "duration", "dt", *_PHYSICS),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what to train").add_argument
    add("--regression", action="store_true", help="predict numbers rather than classes")
    add("--stream", action="store_true", help="a computer that is never reset")
    add("--generate", action="store_true", help="a generator of small grey pictures")
    how = parser.add_mutually_exclusive_group().add_argument
    about = "pathwise (the default) is the more accurate; action is the paper's"
    how("--method", choices=("pathwise", "action"), help=about)
    how("--recipe", metavar="NAME", help="the settings of a shipped computer, such as mnist-best")
    origin = parser.add_mutually_exclusive_group().add_argument
    origin("--hidden", type=common.count, metavar="N", help="hidden units (64)")
    origin("--start", metavar="MODEL", help="go on from this computer instead of from zero")
    origin(
        "--topology",
        metavar="KIND:SIZES",
        help="layered:64,32 or funnel:600,160 (hidden layers; a funnel has 16 bonds a unit), or "
        "lattice:9,9 (sides; its last units are the outputs). By default all units are coupled",
    )

    add = parser.add_argument_group("the clock and the physics").add_argument
    add("--duration", type=float, metavar="TIME", help="when the outputs are read (0.2)")
    add("--period", type=float, metavar="TIME", help="the same for --stream, which it implies")
    add("--dt", type=float, help="the time step (0.001, or duration/200 if that is shorter)")
    for name, about in _PHYSICS.items():
        add(*dict.fromkeys((f"--{name}", f"--{name.lower()}")), type=float, metavar="X", help=about)

    add = parser.add_argument_group("overriding the recipe").add_argument
    add("--epochs", type=float, metavar="N", help="passes over the data")
    add("--learning-rate", type=float, metavar="RATE", help="pathwise: about 0.04; action: 1e-5")
    add(
        "--heat-budget",
        type=float,
        metavar="KT",
        help="the mean heat, or a stream's work, to stay under",
    )
    add("--bits", type=common.count, metavar="N", help="quantise the couplings (pathwise)")
    add(
        "--scatter",
        type=float,
        metavar="SD",
        help="anticipate this relative error in each parameter (pathwise)",
    )


def given(args: argparse.Namespace, *names: str) -> Json:
    values = {name: getattr(args, name) for name in names}
    return {
        name: value for name, value in values.items() if value is not None and value is not False
    }


def named_recipe(args: argparse.Namespace) -> "Recipe | GeneratorRecipe | None":
    named = {**tj.recipes.RECIPES, **tj.recipes.SPECIAL_RECIPES}
    if args.recipe not in (None, *named):
        raise ValueError(f"unknown recipe {args.recipe!r}: choose from {', '.join(named)}")
    return named.get(args.recipe)


def generator_recipe(args: argparse.Namespace, train: tj.data.Dataset) -> "GeneratorRecipe":
    if unfit := given(args, *_NOT_FOR_GENERATORS):
        raise ValueError(f"--{next(iter(unfit))} does not apply to a generator: leave it out")
    recipe = named_recipe(args) or tj.recipes.generator_recipe(train)
    if not isinstance(recipe, tj.recipes.GeneratorRecipe):
        raise ValueError(f"--recipe {args.recipe} is no generator's: leave it or --generate out")
    return replace(recipe, **given(args, "epochs", "learning_rate", "heat_budget"))


def computer_and_recipe(
    args: argparse.Namespace, train: tj.data.Dataset, start: tj.Computer | None
) -> tuple[tj.Computer, "Recipe"]:
    """What to start from, and how to train it."""
    recipes, named = tj.recipes, named_recipe(args)
    assert not isinstance(named, recipes.GeneratorRecipe)
    kind, sizes = _graph(args.topology)
    sparse = recipes.SparseRecipe(layers=sizes) if kind == "funnel" else None
    if isinstance(named, recipes.SparseRecipe) and (args.hidden or kind not in (None, "funnel")):
        raise ValueError(
            f"--recipe {args.recipe} has its own graph: change it with --topology funnel:"
        )
    physics = replace(start.physics if start else tj.Physics(), **given(args, *_PHYSICS))
    clock = _clock(args, start.clock if start else None, physics, getattr(named, "period", None))
    if start:
        start = replace(start, physics=physics, clock=clock)
    elif kind in ("layered", "lattice"):
        layers = (*sizes, recipes.blank.output_count(train))
        build = tj.topology.layered if kind == "layered" else tj.topology.lattice
        graph = build(train.schema.inputs, layers if kind == "layered" else sizes, sparse=True)
        start = recipes.untrained(train, physics=physics, clock=clock, topology=graph)
    else:
        hidden = args.hidden or 64
        start = recipes.pipeline.blank_for(train, sparse or named, hidden, physics, clock)

    streams = bool(args.stream or args.period or start.fade)
    changes = given(args, "epochs", "learning_rate", "heat_budget")
    flaws = given(args, "bits") | dict.fromkeys(
        ("coupling_scatter", "bias_scatter") if args.scatter is not None else (), args.scatter
    )
    recipe = named or recipes.default_recipe(
        train, args.method or "pathwise", start=start, stream=streams, **given(args, "heat_budget")
    )
    if isinstance(recipe, recipes.ActionRecipe):
        if flaws or streams or "heat_budget" in changes:
            raise ValueError(
                "--heat-budget, --bits, --scatter and --stream need the pathwise method"
            )
        return start, replace(recipe, **changes)
    if flaws:
        changes["imperfections"] = replace(
            recipe.imperfections or tj.hardware.Imperfections(), **flaws
        )
    if isinstance(recipe, recipes.StreamRecipe):
        changes["period"] = recipe.period and clock.duration
    elif streams:
        recipe = recipes.settings.as_kind(recipes.StreamRecipe, recipe)
    if sparse and isinstance(recipe, recipes.SparseRecipe):
        changes["layers"] = sizes
    return start, replace(recipe, **changes)


def device(args: argparse.Namespace) -> Json:
    """The options that change a run without changing its recipe."""
    return given(args, "topology", "duration", "period", "dt", *_PHYSICS)


def recipe_in_progress(
    args: argparse.Namespace, recipe: "Recipe", train: tj.data.Dataset, settings: Json
) -> "Recipe":
    """The recipe to use. A run that began under other defaults goes on with those that it had."""
    earlier = tj.recipes.folder.unfinished(args.out)
    from thermojax.recipes.reduced import began_in_format_1

    if not (earlier and began_in_format_1(args.out / "unfinished")) or args.recipe:
        return recipe
    if type(recipe) is not tj.recipes.PathwiseRecipe or {**earlier, "recipe": 0} != {
        **settings,
        "recipe": 0,
    }:
        return recipe
    smooth = tj.recipes.defaults.smooth_recipe(train, args.heat_budget or 10_000.0)
    smooth = replace(
        smooth, imperfections=recipe.imperfections, **given(args, "epochs", "learning_rate")
    )
    return smooth if tj.recipes.phases.record_of(smooth) == earlier["recipe"] else recipe


def _graph(text: str | None) -> tuple[str | None, tuple[int, ...]]:
    if text in (None, "dense"):
        return None, ()
    kind, _, rest = str(text).partition(":")
    sizes = rest.replace("x", ",").split(",")
    if kind not in ("layered", "funnel", "lattice") or not all(map(str.isdecimal, sizes)):
        raise ValueError(
            f"--topology is like layered:64,32, funnel:600,160 or lattice:9,9, not {text!r}"
        )
    return kind, tuple(map(int, sizes))


def _clock(
    args: argparse.Namespace, old: tj.Clock | None, physics: tj.Physics, period: float | None
) -> tj.Clock:
    """The paper's clock is stretched to the physics' own time scale."""
    if None not in (args.duration, args.period) and args.duration != args.period:
        raise ValueError("--duration and --period are the same time: give one")
    usual = old or natural_scale(physics, 1).clock(tj.Clock())
    duration = next(
        t for t in (args.period, args.duration, period, usual.duration) if t is not None
    )
    if args.dt is not None:
        return tj.Clock(duration, args.dt)
    return (
        usual
        if duration == usual.duration
        else tj.Clock.about(duration, min(usual.dt, abs(duration) / 200 or 1))
    )

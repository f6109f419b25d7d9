"""The options of `train` that describe the computer and its recipe."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import thermojax as tj
from thermojax.cli import common
from thermojax.cli.common import flag, given
from thermojax.files import Json
from thermojax.physics.model.rescaling import natural_scale

if TYPE_CHECKING:  # the rest of the command starts faster without flax and matplotlib
    from thermojax.recipes.settings import GeneratorRecipe, PathwiseRecipe, Wiring

_PHYSICS = {
    "j2": "the units' quadratic term; negative makes them bistable (1)",
    "j3": "their cubic term (0)",
    "j4": "their quartic term (1)",
    "kT": "the bath's thermal energy (1)",
    "mobility": "their mobility (1)",
    "mass": "gives them inertia",
}
_OF_STREAMS = ("stream", "period", "shape_fade")
_OF_FLAWS = ("bits", "scatter", "line")
_OF_WIRING = ("bonds", "wiring_epochs")
_OVERRIDES = ("epochs", "learning_rate", "heat_budget")
_NOT_FOR_SIGNALS = (*_OF_WIRING, *_OF_STREAMS, "reset", "duration", "dt")
_NOT_FOR_GENERATORS = (
    *(*_OF_WIRING, *_OF_STREAMS, *_OF_FLAWS),
    *("method", "hidden", "regression", "resonators", "start", "topology", "reset"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what to train").add_argument
    add("--regression", action="store_true", help="predict numbers rather than classes")
    add("--stream", action="store_true", help="a computer that is never reset")
    add("--shape-fade", action="store_true", help="let training shape that stream's fade")
    about = "or one that begins each answer at x = 0 (the default), or among free thermal units"
    add("--reset", choices=("zero", "uncoupled"), help=about)
    add("--generate", action="store_true", help="a generator of small grey pictures")
    add("--grey", "--gray", action="store_true", help="turn colour pictures grey for it")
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
        help="layered:64,32 or funnel:600,160 (hidden layers; a funnel has few bonds), or "
        "lattice:9,9 (sides; its last units are the outputs). By default all units are coupled",
    )
    add(
        "--bonds", type=common.count, metavar="N", help="the most for a funnel's unit or input (16)"
    )
    about = "for each channel of a sound or a long series (32, shared among them)"
    add("--resonators", type=int, metavar="N", help=about)
    about = "passes that choose a funnel's bonds, which are otherwise random"
    add("--wiring-epochs", type=float, metavar="N", help=about)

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
    common.add_line(add, "anticipate this production line (pathwise)")
    add("--bits", type=common.count, metavar="N", help="quantise the couplings (pathwise)")
    add(
        "--scatter",
        type=float,
        metavar="SD",
        help="anticipate this relative error in each parameter (pathwise)",
    )


def named_recipe(args: argparse.Namespace) -> Any:
    named = {**tj.recipes.RECIPES, **tj.recipes.SPECIAL_RECIPES}
    if args.recipe not in (None, *named):
        raise ValueError(f"unknown recipe {args.recipe!r}: choose from {', '.join(named)}")
    return named.get(args.recipe)


def wants_generator(args: argparse.Namespace) -> bool:
    return args.generate or isinstance(named_recipe(args), tj.recipes.GeneratorRecipe)


def generator_and_recipe(
    args: argparse.Namespace, train: tj.data.Dataset
) -> tuple[tj.Generator, "GeneratorRecipe"]:
    """What to start from, and how to train it."""
    if unfit := given(args, *_NOT_FOR_GENERATORS):
        raise ValueError(f"{flag(unfit)} does not apply to a generator: leave it out")
    recipe = named_recipe(args) or tj.recipes.generator_recipe(train)
    if not isinstance(recipe, tj.recipes.GeneratorRecipe):
        raise ValueError(f"--recipe {args.recipe} is no generator's: leave it or --generate out")
    recipe = replace(recipe, **given(args, *_OVERRIDES))
    physics = tj.Physics(**given(args, *_PHYSICS))
    usual = natural_scale(physics, 1).clock(tj.recipes.generative.USUAL_CLOCK)
    clock = _clock(args, usual, physics, None)
    return tj.recipes.pipeline.planned(train, recipe, physics=physics, clock=clock), recipe


def computer_and_recipe(
    args: argparse.Namespace, train: tj.data.Dataset, start: tj.Computer | None
) -> tuple[tj.Computer, Any]:
    """What to start from, and how to train it."""
    named = named_recipe(args)
    if named and train.schema.signal != isinstance(named, tj.recipes.SignalRecipe):
        raise ValueError(f"--recipe {args.recipe} is for another kind of data: leave it out")
    start, recipe = (_for_signals if train.schema.signal else _for_rows)(args, train, start, named)
    return tj.recipes.pipeline.planned(train, recipe, start), recipe


def _for_rows(
    args: argparse.Namespace, train: tj.data.Dataset, start: tj.Computer | None, named: Any
) -> tuple[tj.Computer, Any]:
    recipes = tj.recipes
    if unfit := given(args, "resonators"):
        raise ValueError(f"{flag(unfit)} is for signals: leave it out")
    if args.reset and (clash := given(args, *_OF_STREAMS)):
        raise ValueError(f"--reset and {flag(clash)} are different starts: give one")
    by_action = args.method == "action" or isinstance(named, recipes.ActionRecipe)
    if by_action and (
        unfit := given(args, *_OF_STREAMS, *_OF_FLAWS, "wiring_epochs", "heat_budget")
    ):
        raise ValueError(f"options such as {flag(unfit)} need the pathwise method")
    chosen = (named if named and not by_action else recipes.PathwiseRecipe()).choose()
    own = chosen.start if isinstance(chosen.start, recipes.Stream) and not args.reset else None
    wiring = _wiring(args, chosen.wiring)
    start = _device(args, train, start, own and own.period)
    start = start.starting(args.reset) if args.reset else start
    if wiring:
        start = recipes.choices.with_choices(start, chosen.choose(start=None, wiring=wiring))
    if by_action:
        recipe = named or recipes.default_recipe(train, "action", start=start)
        return start, replace(recipe, **given(args, *_OVERRIDES))
    streams = bool(own or start.fade or given(args, *_OF_STREAMS))
    budget = given(args, "heat_budget")
    recipe = named or recipes.default_recipe(train, start=start, stream=streams, **budget)
    return start, _overridden(args, recipe, streams, start.clock.duration, wiring)


def _for_signals(
    args: argparse.Namespace, train: tj.data.Dataset, start: tj.Computer | None, named: Any
) -> tuple[tj.Computer, Any]:
    unfit = given(args, *_NOT_FOR_SIGNALS) | ({"method": 0} if args.method == "action" else {})
    if unfit:
        raise ValueError(f"{flag(unfit)} does not apply to signals: leave it out")
    if _graph(args.topology)[0] == "funnel":
        raise ValueError("--topology funnel does not apply to signals: take layered or lattice")
    start = _device(args, train, start, None, named and named.hidden)
    recipe = named or tj.recipes.default_recipe(train, start=start)
    if args.topology:
        recipe = replace(recipe, hidden=start.units - start.outputs)
    changes = given(args, "hidden", "resonators", *_OVERRIDES)
    return start, replace(recipe, imperfections=_flaws(args, recipe.imperfections), **changes)


def _flaws(args: argparse.Namespace, own: Any) -> Any:
    flaws = tj.hardware.load_line(args.line) if args.line else own
    scatter = ("coupling_scatter", "bias_scatter") if args.scatter is not None else ()
    changes = given(args, "bits") | dict.fromkeys(scatter, args.scatter)
    return replace(flaws or tj.hardware.Imperfections(), **changes) if changes else flaws


def _wiring(args: argparse.Namespace, named: "Wiring | None") -> "Wiring | None":
    kind, sizes = _graph(args.topology)
    if named and (args.hidden or args.topology) and kind != "funnel":
        raise ValueError(
            f"--recipe {args.recipe} has its own graph: change it with --topology funnel:"
        )
    wiring = replace(named or tj.recipes.Wiring(), layers=sizes) if kind == "funnel" else named
    if (changes := given(args, "bonds", "wiring_epochs")) and (not wiring or args.start):
        raise ValueError(f"{flag(changes)} needs a new funnel: give --topology funnel:SIZES")
    return wiring and replace(wiring, **{k.removeprefix("wiring_"): v for k, v in changes.items()})


def _device(
    args: argparse.Namespace,
    train: tj.data.Dataset,
    start: tj.Computer | None,
    period: Any,
    usual_hidden: int | None = None,
) -> tj.Computer:
    """The computer on its physics and clock, and on any graph but a funnel."""
    physics = replace(start.physics if start else tj.Physics(), **given(args, *_PHYSICS))
    clock = _clock(args, start.clock if start else None, physics, period)
    if start:
        return replace(start, physics=physics, clock=clock)
    (kind, sizes), inputs, graph = _graph(args.topology), train.schema.inputs, None
    if kind == "layered":
        layers = (*sizes, tj.recipes.blank.output_count(train))
        graph = tj.topology.layered(inputs, layers, sparse=True)
    elif kind == "lattice":
        graph = tj.topology.lattice(inputs, sizes, sparse=True)
    hidden = None if graph else args.hidden or usual_hidden
    size = {"hidden": hidden} if hidden else {}
    return tj.recipes.untrained(train, physics=physics, clock=clock, topology=graph, **size)


def _overridden(
    args: argparse.Namespace,
    recipe: "PathwiseRecipe",
    streams: bool,
    period: float,
    wiring: "Wiring | None",
) -> "PathwiseRecipe":
    """Each option changes its own choice, and no other."""
    settings = given(args, *_OVERRIDES)
    recipe = replace(recipe, imperfections=_flaws(args, recipe.imperfections), **settings)
    start = args.reset or recipe.choose().start
    if streams:
        start = start if isinstance(start, tj.recipes.Stream) else tj.recipes.Stream()
        start = replace(start, period=start.period and period, **given(args, "shape_fade"))
    composed = recipe.choose(start=start, wiring=wiring)
    return recipe if composed == recipe.choose() else composed


def device(args: argparse.Namespace) -> Json:
    """The options that change a run without changing its recipe."""
    return given(args, "topology", "duration", "period", "dt", *_PHYSICS)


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

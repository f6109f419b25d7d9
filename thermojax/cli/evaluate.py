"""Score a computer on labelled data."""

import argparse
from dataclasses import replace

import jax

from thermojax.cli import common
from thermojax.computers.metrics import evaluate
from thermojax.computers.starts import STARTS
from thermojax.hardware import load_line
from thermojax.physics.model.clock import Clock


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    parser.add_argument("data", metavar="DATA", help=common.DATA_HELP)
    about = "runs to average for each answer (1)"
    parser.add_argument("--trajectories", type=common.count, default=1, metavar="N", help=about)
    add = parser.add_mutually_exclusive_group().add_argument
    about = (
        "how each answer begins: at x = 0, in equilibrium with all or only the input off, "
        "or where the last left off (as trained)"
    )
    add("--start", choices=tuple(STARTS), help=about)
    add("--stream", dest="start", action="store_const", const="stream", help="--start stream")
    about = "the time for each answer, if not the computer's; implies --stream"
    parser.add_argument("--period", type=float, metavar="TIME", help=about)
    about = "periods that each stretch of a stream runs before it is scored (4)"
    parser.add_argument("--warm-up", type=common.count, metavar="N", help=about)
    common.add_line(parser.add_argument, "also score chips from this production line")
    parser.add_argument("--chips", type=common.count, metavar="N", help="how many (10)")
    common.add_data_options(parser, "test")


def run(args: argparse.Namespace) -> None:
    if args.chips and not args.line:
        raise ValueError("--chips needs a production line: add --line FILE, or --line reference")
    if args.line:
        load_line(args.line)  # a mistake in it should not wait for the simulation
    computer = common.open_model(args.model, args.dt)
    dataset = common.open_data(args.data, args, like=computer.schema)
    start = args.start
    common.say_how_signals_are_filtered(computer)
    if args.period is not None:
        computer, start = (
            replace(computer, clock=Clock.about(args.period, computer.clock.dt)),
            start or "stream",
        )
    key = jax.random.key(args.seed)
    computer = computer.starting(start) if start else computer
    if args.warm_up:
        computer.start.require("stream", by="--warm-up")
    options = {"warm_up": args.warm_up} if args.warm_up else {}
    metrics = evaluate(key, computer, dataset, trajectories=args.trajectories, **options)
    if args.line:
        metrics["chips"] = common.on_chips(key, computer, dataset, args.line, args.chips or 10)
    common.show(args, metrics, common.describe(metrics))

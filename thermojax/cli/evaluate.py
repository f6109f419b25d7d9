"""Score a computer on labelled data."""

import argparse

import jax

from thermojax.cli import common
from thermojax.metrics import evaluate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    parser.add_argument("data", metavar="DATA", help=common.DATA_HELP)
    about = "runs to average for each answer (1)"
    parser.add_argument("--trajectories", type=common.count, default=1, metavar="N", help=about)
    common.add_data_options(parser, "test")


def run(args: argparse.Namespace) -> None:
    computer = common.open_model(args.model, args.dt)
    dataset = common.open_data(args.data, args, like=computer.schema)
    metrics = evaluate(jax.random.key(args.seed), computer, dataset, trajectories=args.trajectories)
    common.show(args, metrics, common.describe(metrics))

"""Itemise an ideal device's energy for one answer: units, reset, inputs and reading."""

import argparse
from dataclasses import fields

import jax

from thermojax import hardware
from thermojax.cli import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    about = f"typical inputs, unless MODEL is a generator: {common.DATA_HELP}"
    parser.add_argument("data", nargs="?", metavar="DATA", help=about)
    common.add_rows(parser)
    add = parser.add_argument_group("assumptions").add_argument
    about = "the share of its thermal width that a reset squeezes each unit to (0.1)"
    add("--reset-precision", type=float, metavar="SHARE", help=about)
    about = "what an input of size 1 costs to present (1, as in the paper)"
    add("--input-kT", "--input-kt", type=float, metavar="KT", help=about)
    about = "pay for an input once for each unit that it feeds (yes)"
    add("--fan-out", action=argparse.BooleanOptionalAction, help=about)
    add("--kelvin", type=float, help="the temperature (300)")
    add = parser.add_mutually_exclusive_group().add_argument
    about = "read each output to this many bits, at the thermal floor (6)"
    add("--read-bits", type=common.count, metavar="N", help=about)
    add("--read-joules", type=float, metavar="J", help="or with a converter of this energy")
    common.add_data_options(parser, "test")


def run(args: argparse.Namespace) -> None:
    given = {each.name: getattr(args, each.name) for each in fields(hardware.Assumptions)}
    assumptions = hardware.Assumptions(**{k: v for k, v in given.items() if v is not None})
    computer, rows = common.open_any(args.model, args.dt), None
    if args.data:
        schema = common.taking_data(computer, args.model).schema
        rows = common.drawn(common.open_data(args.data, args, like=schema, labelled=False), args)
    else:
        common.warn_of_unused(args, ("rows", *common.DATA_OPTIONS), "there is no DATA")
    result = hardware.bill(jax.random.key(args.seed), computer, rows, assumptions)
    common.show(args, result.to_json(), str(result))

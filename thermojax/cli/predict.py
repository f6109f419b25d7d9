"""Answer for each row of a table, or each picture of a digit, as CSV."""

import argparse
import csv
import io
from pathlib import Path

import jax
import numpy as np

from thermojax.cli import common
from thermojax.data import pictures
from thermojax.data.tables import numerals


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    parser.add_argument("data", metavar="DATA", nargs="+", help=f"PNG or JPEG, {common.DATA_HELP}")
    about = "runs to average for each answer (10)"
    parser.add_argument("--trajectories", type=common.count, default=10, metavar="N", help=about)
    common.add_data_options(parser, "test")


def run(args: argparse.Namespace) -> None:
    computer = common.open_model(args.model, args.dt)
    sources = [each for source in args.data for each in _expand(source)]
    parts = [common.open_data(s, args, like=computer.schema, labelled=False) for s in sources]
    raw = np.concatenate([part.inputs for part in parts])
    answers = computer.predict(jax.random.key(args.seed), raw, args.trajectories)

    origins = [
        (s, row + 1) for s, part in zip(sources, parts, strict=True) for row in range(len(part))
    ]
    header = ["source", "row"] if len(sources) > 1 else ["row"]
    several = [f"prediction {i + 1}" for i in range(computer.outputs)]
    header += several if computer.readout and computer.outputs > 1 else ["prediction"]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for (source, row), answer in zip(origins, answers, strict=True):
        cells = [f"{value:.7g}" for value in answer] if computer.readout else [_inert(answer)]
        writer.writerow([_inert(source), row, *cells][-len(header) :])
    result = {
        "predictions": answers,
        "sources": {s: len(p) for s, p in zip(sources, parts, strict=True)},
    }
    common.show(args, result, text.getvalue().removesuffix("\n"))


def _expand(source: str) -> list[str]:
    """A folder of pictures as its files, so that each answer comes with a name."""
    paths = pictures.paths_in(Path(source)) if Path(source).is_dir() else []
    return [str(path) for path in paths] or [source]


def _inert(cell: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) and not numerals.is_number(cell)
    return "'" + cell if risky else cell

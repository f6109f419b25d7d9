"""Answer for each row of a table, or each picture or recording, as CSV.

A stream classifier takes the rows as a stream, in the order given.
"""

import argparse
import csv
import io
from pathlib import Path

import jax
import numpy as np

from thermojax.cli import common
from thermojax.data import Dataset, arrays, folders
from thermojax.data.tables import numerals
from thermojax.files import Json
from thermojax.plumbing import progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    parser.add_argument("data", metavar="DATA", nargs="+", help=common.DATA_HELP)
    about = "runs to average for each answer (10)"
    parser.add_argument("--trajectories", type=common.count, default=10, metavar="N", help=about)
    parser.add_argument("--probabilities", action="store_true", help="add each class's probability")
    common.add_data_options(parser, "test")


def run(args: argparse.Namespace) -> None:
    computer = common.open_model(args.model, args.dt)
    split, suffixes = args.split or args.usual_split, computer.start.file_suffixes
    sources = [each for source in args.data for each in _expand(source, split, suffixes)]

    def read(source: str) -> Dataset:
        with progress.shown(len(sources) == 1):  # or the files have one bar between them
            return common.open_data(source, args, like=computer.schema, labelled=False)

    parts = progress.counted(read, sources, "reading") if len(sources) > 1 else [read(*sources)]
    common.say_how_signals_are_filtered(computer)
    raw = computer.start.joined([part.inputs for part in parts])
    key, names = jax.random.key(args.seed), computer.schema.class_names or ()
    chances = np.zeros((len(raw), 0))
    if args.probabilities:
        chances = computer.probabilities(key, raw, args.trajectories)
        answers = np.array(names)[chances.argmax(axis=1)]
    else:
        answers = np.asarray(computer.predict(key, raw, args.trajectories))

    origins = [
        (s, row + 1) for s, part in zip(sources, parts, strict=True) for row in range(len(part))
    ]
    header = ["source", "row"] if len(sources) > 1 else ["row"]
    several = [f"prediction {i + 1}" for i in range(computer.outputs)]
    header += several if computer.readout and computer.outputs > 1 else ["prediction"]
    header += [f"p({name})" for name in names if args.probabilities]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for (source, row), answer, shares in zip(origins, answers, chances, strict=True):
        cells = [f"{value:.7g}" for value in answer] if computer.readout else [_inert(answer)]
        cells += [f"{share:.6g}" for share in shares]
        writer.writerow([_inert(source), row, *cells][-len(header) :])
    result: Json = {
        "predictions": answers,
        "sources": {s: len(p) for s, p in zip(sources, parts, strict=True)},
    }
    if args.probabilities:
        result |= {"classes": names, "probabilities": chances}
    common.show(args, result, text.getvalue().removesuffix("\n"))


def _expand(source: str, split: str, suffixes: folders.Suffixes) -> list[str]:
    """A folder of pictures or sounds as its files, so that each answer comes with a name."""
    folder = Path(source)
    if not folders.paths_in(folder, suffixes) or arrays.find_arrays(folder, split):
        return [source]
    return [str(path) for path in folders.labelled_files(folder, split, False, suffixes)[0]]


def _inert(cell: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) and not numerals.is_number(cell)
    return "'" + cell if risky else cell

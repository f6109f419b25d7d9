"""Train a computer on your data.

Holds out a validation part, and writes computer.npz, metrics.json and figures. If the run is
interrupted, the same command resumes it.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import jax

import thermojax as tj
from thermojax import files
from thermojax.cli import common, train_options
from thermojax.cli.meanwhile import importing_meanwhile, meanwhile
from thermojax.cli.train_job import job_of
from thermojax.cli.train_report import NEEDED_TO_REPORT, rehearse, report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", help=common.DATA_HELP)
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add("--overwrite", action="store_true", help="replace a different or finished run in DIR")
    about = "the part to hold out (0.2, or 10,000 rows if fewer)"
    add("--validation", type=float, metavar="FRACTION", help=about)
    train_options.add_arguments(parser)
    common.add_data_options(parser, "train")


def run(args: argparse.Namespace) -> None:
    job, out = job_of(args), args.out
    training, scoring = jax.random.split(jax.random.key(args.seed))
    with tj.recipes.run_folder(out, job.settings, overwrite=args.overwrite) as checkpoints:
        print(job.about, file=sys.stderr)
        options = {"start": job.start, "checkpoints": checkpoints, "progress": True}
        try:
            with (
                meanwhile(lambda: rehearse(scoring, job)),
                importing_meanwhile(*NEEDED_TO_REPORT) as monitor,
            ):
                trained = tj.recipes.train(
                    training, job.train, job.recipe, monitor=monitor, **options
                )
        except tj.DivergenceError as error:
            if error.computer is None:
                raise
            tj.save(out / "last-good.npz", error.computer)
            raise tj.DivergenceError(f"{error} in {out / 'last-good.npz'}") from error
        computer, metrics, text = report(trained.computer, trained.history, scoring, job, args)
        files.write_json(out / "metrics.json", {**metrics, "history": trained.history})
        record = computer.training | {"data": Path(args.data).name, "seed": args.seed} | job.record
        tj.save(out / "computer.npz", replace(computer, training=record))
    common.show(args, metrics, f"Wrote {out / 'computer.npz'}{text}")

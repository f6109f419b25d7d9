"""What `train` measures and draws once it has a computer."""

import argparse
import math
from functools import singledispatch
from typing import NamedTuple

import numpy as np

import thermojax as tj
from thermojax.cli import common
from thermojax.cli.generate import write_sheet
from thermojax.cli.train_job import PERHAPS_SEEN, Job
from thermojax.computers.generator import WORK_COUNTED
from thermojax.computers.metrics import warn_if_guessing
from thermojax.files import Json
from thermojax.plumbing.shapes import Key

_CHIPS, _ROWS_ON_CHIPS, _PICTURES = 5, 2000, 100


class Report(NamedTuple):
    """The computer to save, its metrics, and the same for people."""

    computer: tj.Computer | tj.Generator
    metrics: Json
    text: str


@singledispatch
def report(trained: object, key: Key, job: Job, args: argparse.Namespace) -> Report:
    """Score a computer or a generator, and write its figures into the run's folder."""
    raise TypeError(f"there is no report for a {type(trained).__name__}")


@report.register
def _of_computer(computer: tj.Computer, key: Key, job: Job, args: argparse.Namespace) -> Report:
    scored = job.held_out
    if not len(scored):
        scored = job.train[:: max(len(job.train) // computer.start.many_rows, 1)]
    if job.scored_on == "validation" and computer.readout is None:
        computer = tj.with_probabilities(key, computer, scored)
    metrics = {"scored_on": job.scored_on, **tj.evaluate(key, computer, scored)}
    if len(job.held_out):
        warn_if_guessing(metrics, len(scored), "the rows that were held out")
    if args.line:
        few = scored[:: math.ceil(len(scored) / _ROWS_ON_CHIPS)]
        metrics["chips"] = common.on_chips(key, computer, few, args.line, _CHIPS)
    _draw(computer, key, scored, metrics, args)
    rows = f"the {job.scored_on} rows"
    if job.scored_on == PERHAPS_SEEN:
        rows = f"{PERHAPS_SEEN}, so evaluate it on others"
    return Report(computer, metrics, f". On {rows}:\n{common.describe(metrics)}")


def _draw(
    computer: tj.Computer, key: Key, rows: tj.data.Dataset, metrics: Json, args: argparse.Namespace
) -> None:
    figures = tj.figures
    if computer.readout:
        answers = np.asarray(computer.predict(key, rows.inputs))
        figures.save(args.out / "parity.png", figures.parity(rows.answers, answers))
    else:
        figures.save(args.out / "confusion.png", figures.confusion(metrics))
    if rows.schema.signal:
        label = None if computer.readout else computer.targets(rows)[0]
        figures.save(
            args.out / "hearing.png", figures.decision(key, computer, rows.inputs[0], label)
        )


@report.register
def _of_generator(generator: tj.Generator, key: Key, job: Job, args: argparse.Namespace) -> Report:
    drawn = generator.generate(key, _PICTURES)
    write_sheet(args.out / "samples.png", drawn.images, len(generator.class_names))
    energies = {"heat_kT": drawn.heat.mean(), "work_kT": drawn.work.mean()}
    return Report(generator, energies | {"work_counts": WORK_COUNTED}, " and samples.png")

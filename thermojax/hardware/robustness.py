"""How a computer stands up to each imperfection, over many chips."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from tqdm.auto import tqdm

from thermojax.computers.computer import Computer, check_computer
from thermojax.computers.starts import Start
from thermojax.data.dataset import Dataset
from thermojax.files import Json
from thermojax.hardware.device import Imperfections, fabricate
from thermojax.hardware.parts import absent_flaws
from thermojax.physics.model.checking import checked_model
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.couplings import values
from thermojax.physics.model.potential import Physics, in_kT
from thermojax.physics.running.diagnosis import warn_of
from thermojax.plumbing.progress import counted, shown
from thermojax.plumbing.shapes import Key

SWEEPS: Mapping[str, Sequence[float]] = {
    "coupling_scatter": (0.1, 0.2, 0.4),
    "bias_scatter": (0.1, 0.3, 1.0),
    "bias_offset": (3, 10, 30),
    "j2_scatter": (0.1, 0.3, 1.0),
    "j4_scatter": (0.1, 0.3, 1.0),
    "mobility_scatter": (0.1, 0.3, 0.6),
    "bits": (6, 4, 3),
    "coupling_range": (0.5, 0.25, 0.1),
    "dead_units": (0.01, 0.03, 0.1),
    "broken_bonds": (0.01, 0.05, 0.2),
    "temperature": (2, 5, 20),
    "clock_jitter": (0.1, 0.3, 0.6),
    "readout_noise": (0.1, 0.3, 1.0),
}


def chip_scores(
    key: Key, computer: Computer, dataset: Dataset, imperfections: Imperfections, chips: int = 20
) -> dict[str, np.ndarray]:
    """Fabricate several chips, and score the computer on each, with one trajectory for each row.

    A trajectory that diverges counts as a wrong answer, or in regression as a guess of the mean. A
    stream is run on the shuffled rows, where its mean heat is the work on its units.

    Args:
        key: The source of the chips and the noise. Computers of one size get the same chips from
            the same key.
        computer: The design that is programmed into every chip.
        dataset: Raw, labelled examples.
        imperfections: The process variation from which the chips are drawn.
        chips: The number of chips. By default 20.

    Returns:
        A dictionary of arrays `(chips,)`.

            - `top1`: the accuracy, as a fraction. Regression has `r2` instead, the outputs' mean
              R².
            - `heat`: the mean heat of the trajectories that did not diverge, in the design's kT.
            - `diverged`: the fraction of trajectories that did.

    Raises:
        ValueError: If there are no chips or no rows, the data do not fit the computer, a regression
            target never varies, or the model cannot have one of the imperfections.
    """
    return _bench(key, computer, dataset, chips)(imperfections)


def score_name(computer: Computer) -> str:
    return "r2" if computer.readout else "top1"


def _bench(
    key: Key, computer: Computer, dataset: Dataset, chips: int
) -> Callable[[Imperfections], dict[str, np.ndarray]]:
    """`chip_scores` for any production line, with the rows prepared once."""
    check_computer(computer)
    if chips < 1 or not len(dataset):
        raise ValueError("scores on chips need at least one chip, and one row")
    dataset = computer.start.in_fair_order(key, dataset)
    data = jnp.asarray(computer.inputs(dataset.inputs)), jnp.asarray(computer.targets(dataset))
    model = checked_model(computer.params, data[0], computer.physics)
    design = *model, computer.clock, computer.outputs, computer.start
    if computer.readout and not np.ptp(data[1], axis=0).all():
        raise ValueError("R² is undefined on these rows, in which a target never varies")
    names = score_name(computer), "heat", "diverged"

    def measure(flaws: Imperfections) -> dict[str, np.ndarray]:
        def one(key: Key) -> PyTree:
            return jax.device_get(_score(key, flaws, *data, *design))

        found = counted(one, list(jax.random.split(key, chips)), "chips")
        scores, doubts = zip(*found, strict=True)
        warn_of(np.array(doubts))
        return dict(zip(names, np.array(scores, float).T, strict=True))

    return measure


@partial(jax.jit, static_argnames=("outputs", "start"))
def _score(
    key: Key,
    imperfections: Imperfections,
    inputs: Array,
    targets: Array,
    params: PyTree,
    physics: Physics,
    clock: Clock,
    outputs: int,
    start: Start,
) -> tuple[Float[Array, "3"], Array]:
    """One chip's score, mean heat and share of diverged runs; and each run's `Doubt` bits."""
    making, running = jax.random.split(key)
    chip = fabricate(making, imperfections, params, physics)
    run = start.run(running, params, inputs, chip, clock=clock)
    x = run.final[:, -outputs:]
    if targets.ndim == 1:
        score = jnp.mean((x.argmax(axis=1) == targets) & ~run.diverged)
    else:
        x = jnp.where(run.diverged[:, None], targets.mean(axis=0, keepdims=True), x)
        score = 1 - jnp.mean(jnp.mean((x - targets) ** 2, axis=0) / targets.var(axis=0))
    heat = in_kT(jnp.nanmean(run.heat), physics.kT)
    return jnp.stack([score, heat, run.diverged.mean()]), run.doubts


def stress(
    key: Key,
    computer: Computer,
    dataset: Dataset,
    *,
    sweeps: Mapping[str, Sequence[float]] | None = None,
    chips: int = 10,
    threshold: float | None = None,
    progress: bool = False,
    line: Imperfections | None = None,
) -> Json:
    """A sensitivity analysis: score chips at each level of each imperfection, one at a time.

    Args:
        key: The source of the chips and the noise. Every level uses the same random numbers.
        computer: The design that is programmed into every chip.
        dataset: Raw, labelled examples. Each chip runs one trajectory for each row.
        sweeps: The levels to try for each field of `Imperfections`, such as `{"bits": (6, 4, 3)}`.
            By default three levels of every imperfection that the model can have. A
            `coupling_range` level is a fraction of each matrix's largest magnitude.
        chips: The number of chips at each level. By default 10.
        threshold: The accuracy or R², from 0 to 1, that a chip must reach to count towards the
            yield. By default 0.01 below the perfect device's.
        progress: Whether to show a progress bar over the levels. By default False.
        line: A production line (process variation) that all chips share. Each level takes the place
            of the line's own value. By default the chips are otherwise perfect.

    Returns:
        A dictionary of JSON values.

            - `rows`, `chips` and `threshold`: what was used.
            - `score`: the name of the score, `"top1"`, or for regression `"r2"`.
            - `baseline`: for a classifier, the accuracy of always guessing the commonest class.
            - `perfect`: a summary of the perfect device. It has the mean `top1` or `r2`, the list
              `top1_by_chip` or `r2_by_chip`, the mean `heat` in the design's kT, the share of
              trajectories that `diverged`, and the `yield`: the share of chips at or above the
              threshold.
            - `line`: such a summary of the production line, if one was given.
            - `results`: such a summary for each level, with its `imperfection` and `level`.

    Raises:
        ValueError: If an imperfection is unknown or impossible for the model, a level or the
            threshold is out of range, there are no chips or no rows, or the data do not fit.
        DivergenceError: If the perfect device blows up.
    """
    check_computer(computer)
    absent = absent_flaws(computer.params, computer.physics)
    if sweeps is None:
        sweeps = {name: levels for name, levels in SWEEPS.items() if name not in absent}
    if unfit := [name for name in sweeps if name in absent]:
        raise ValueError(f"this model cannot have the imperfection {unfit[0]}: {absent[unfit[0]]}")
    if unknown := set(sweeps) - set(SWEEPS):
        raise ValueError(f"unknown imperfection {min(unknown)!r}: choose from {', '.join(SWEEPS)}")
    if threshold is not None and not 0 <= threshold <= 1:
        raise ValueError(f"the threshold is an accuracy or an R², between 0 and 1, not {threshold}")
    cases = [
        (name, level, _flaw(computer, line, name, level))
        for name in sweeps
        for level in sweeps[name]
    ]
    measure, score = _bench(key, computer, dataset, chips), score_name(computer)
    perfect = measure(Imperfections())
    if perfect["diverged"].any():  # the step is too long: rerun to raise the error that says so
        computer.run(key, dataset.inputs)
    bar = float(perfect[score].mean() - 0.01) if threshold is None else threshold

    def summary(scores: dict[str, np.ndarray]) -> Json:
        each, heat = scores[score], scores["heat"][np.isfinite(scores["heat"])]
        return {
            score: float(each.mean()),
            f"{score}_by_chip": each.tolist(),
            "heat": float(heat.mean()) if len(heat) else None,
            "yield": float(np.mean(each >= bar - 1e-7)),
            "diverged": float(scores["diverged"].mean()),
        }

    with shown(False):  # one bar is enough
        results = [
            {"imperfection": name, "level": level} | summary(measure(flaw))
            for name, level, flaw in tqdm(cases, desc="stress", disable=not progress)
        ]
    facts = {"rows": len(dataset), "chips": chips, "threshold": bar, "score": score}
    if score == "top1":
        facts["baseline"] = float(np.bincount(computer.targets(dataset)).max() / len(dataset))
    facts |= {"line": summary(measure(line))} if line else {}
    return {**facts, "perfect": summary(perfect), "results": results}


def _flaw(computer: Computer, line: Imperfections | None, name: str, level: float) -> Imperfections:
    value: PyTree = float(level)
    if name == "coupling_range":
        value = tuple(
            level * (float(jnp.abs(values(m)).max(initial=0)) or 1) for m in computer.params[:2]
        )
    return replace(line or Imperfections(), **{name: value})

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
    """Each chip's `top1` from one trajectory, mean `heat` in the design's kT, and share `diverged`.

    For regression `r2`, the mean R² of the outputs, stands in place of `top1`. A trajectory that
    diverges counts as a wrong answer, or as a guess of the mean. Computers of one size get the same
    chips from the same key. A stream is run on the shuffled rows, where its mean heat is the work
    on its units.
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
    """The three figures, and the runs' doubts."""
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
    """Score `chips` chips at each level of each imperfection, one imperfection at a time.

    `sweeps` maps fields of `Imperfections` to levels, by default all that the model can have. A
    `coupling_range` level is a fraction of each matrix's largest magnitude.

    Returns JSON values: the `threshold` (by default one point
    below the perfect device), and a row for the `perfect` device and each of the `results`, with
    the `yield`: the share of chips at or above the threshold. The `score` is `top1`, or for
    regression `r2`. A classifier's `baseline` is the score of always guessing. With a production
    `line`, there is a row for that too, and each level takes the place of the line's own.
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
    if perfect["diverged"].any():  # no flaw is to blame: raise the error that names a better step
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

"""The shipped computers do what the manual says, on the real test set."""

import json
import re
import subprocess
from dataclasses import asdict

import jax
import numpy as np
import pytest
from helpers import KEY, ROOT, named_data, program, slow_except
from scipy.spatial.distance import cdist

import thermojax as tj

README = " ".join((ROOT / "README.md").read_text("utf-8").split())
STREAMS = {"mnist-stream": (0.2, 0.98, 9000), "mnist-stream-frugal": (2, 0.92, 100)}
FIGURE = r"([\d,.]+)"
TABLE = {
    name: figures
    for name, *figures in re.findall(
        rf"\| `([\w-]+)`[^|]*\|[^|]*\| {FIGURE}% \| {FIGURE} \| {FIGURE} \|", README
    )
}


def is_quoted(text, measured, error):
    """Whether a figure is within three standard errors, once its own rounding is allowed for."""
    digits = text.replace(",", "")
    last = -len(digits.partition(".")[2]) or len(digits) - max(len(digits.rstrip("0")), 3)
    return abs(float(digits) - measured) <= 3 * error + 10.0 ** min(last, len(digits) - 2) / 2


def check_accuracy(text, top1, rows):
    error = 100 * (top1 * (1 - top1) / rows) ** 0.5
    assert is_quoted(text, 100 * top1, error), top1
    assert not is_quoted(text, 100 * top1 - 7 * error - 0.1, error)


def test_the_readmes_table_is_read_whole():
    assert len(TABLE) == README.count("| `") == 8


@pytest.mark.parametrize("name", slow_except(TABLE, "mnist-best"))
def test_the_readmes_table(mnist, name):
    (top1, units, total), computer = TABLE[name], tj.load(name)
    rows = mnist[:: 4 if name == "mnist-chip" else 1]  # it is a hundred times as slow to simulate
    result = tj.evaluate(KEY, computer, rows)
    check_accuracy(top1, result["top1"], len(rows))
    assert name != "mnist-lattice" or result["top1"] >= 0.97
    work, error = result["work"]["mean"], result["work"]["standard_error"]
    if name in STREAMS:
        _, least, most = STREAMS[name]
        assert (result["start"], result["top1"] >= least) == ("stream", True)
        assert 0 < work < most
    assert is_quoted(units, work, error), work
    assert not is_quoted(units, 1.07 * work, error)
    bills = [tj.hardware.bill(KEY, computer, mnist[i:64:2]) for i in (0, 1)]
    rest = np.mean([bill.total - bill.units for bill in bills])
    assert is_quoted(total, work + rest, np.hypot(error, bills[0].inputs / 50)), work + rest


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "top1", "heat"),
    [
        ("mnist-paper", 0.917, 3e4),
        ("mnist-best", 0.98, 1e4),
        ("mnist-low-heat", 0.92, 300),
        ("mnist-4bit", 0.973, 1e4),
    ],
)
def test_accuracy_and_heat(mnist, name, top1, heat):
    result = tj.evaluate(KEY, tj.load(name), mnist, trajectories=3)
    assert result["single"]["top1"] >= top1
    assert 0 < result["heat"]["mean"] < heat


@pytest.mark.parametrize("name", STREAMS)
def test_streams(name):
    computer, period = tj.load(name), STREAMS[name][0]
    assert (computer.physics, computer.clock) == (tj.Physics(), tj.Clock(period))
    assert (computer.params.input_couplings.shape, computer.start.name) == ((784, 74), "stream")


@pytest.mark.slow
def test_mnist_best_needs_its_reset(mnist):
    zero, uncoupled, stream = (
        tj.evaluate(KEY, tj.load("mnist-best"), mnist[:1000], start=start)["top1"]
        for start in ("zero", "uncoupled", "stream")
    )
    assert zero > uncoupled + 0.02 > stream + 0.3


@pytest.mark.parametrize("name", ["mnist-lattice", "mnist-chip"])
def test_sixteen_bonds_a_unit_and_a_pixel(name):
    w, j, _ = tj.load(name).params
    assert np.bincount(np.r_[w.pairs[:, 1], j.pairs.ravel()]).max() <= 16
    assert np.bincount(w.pairs[:, 0]).max() <= 16


@pytest.mark.slow
def test_mnist_chip_on_the_reference_line(mnist, tmp_path):
    """Twenty chips, each with its own 128 digits."""
    chip, line = tj.load("mnist-chip"), tj.hardware.load_line("reference")
    assert (chip.physics, chip.clock, chip.start.name) == (tj.Physics(), tj.Clock(2.0), "stream")
    tj.save(tmp_path / "chip.npz", chip)
    assert json.loads(str(np.load(tmp_path / "chip.npz")["meta"]))["format_version"] == 2
    scores = [
        tj.hardware.chip_scores(key, chip, mnist[i::78][:128], line, 1)
        for i, key in enumerate(jax.random.split(KEY, 20))
    ]
    top1, work = (np.concatenate([each[n] for each in scores]) for n in ("top1", "heat"))
    check_accuracy(re.search(rf"{FIGURE}% on average", README)[1], top1.mean(), 20 * 128)
    assert work.mean() < 10_000


def coverage(pictures, real):
    """The share of real digits with a picture nearer than their fifth neighbour, in pixels."""
    radii = np.sort(cdist(real, real), axis=1)[:, 5]
    return cdist(real, np.reshape(pictures, (-1, 784))).min(axis=1) < radii


@pytest.mark.slow
def test_mnist_generator_covers_the_digits_as_gaussians_do_not(mnist):
    drawn, real, others = tj.load("mnist-generator").generate(KEY, 1000), mnist[:1000], mnist[1000:]
    rng, blurs = np.random.default_rng(0), []
    for digit in range(10):
        own = others.inputs[others.targets == digit].astype(float)
        blurs.append(
            own.mean(0) + rng.normal(size=(100, len(own))) @ (own - own.mean(0)) / len(own) ** 0.5
        )
    ours, theirs = (coverage(each, real.inputs) for each in (drawn.images, np.clip(blurs, 0, 255)))
    assert ours.mean() > 0.96
    assert theirs.mean() + 4.5 * theirs.std() / 1000**0.5 < 0.96


@pytest.mark.slow
def test_mnist_generator_draws_what_is_asked_for_within_its_heat():
    generator = tj.load("mnist-generator")
    assert sum(len(stage.params.biases) for stage in generator.stages) <= 2500
    assert {stage.physics for stage in generator.stages} == {tj.Physics()}
    drawn = generator.generate(KEY, 300)
    assert np.mean(tj.load("mnist-best").predict(KEY, drawn.images, 5) == drawn.labels) > 0.95
    assert drawn.heat.mean() < 100_000
    heat = re.search(rf"for {FIGURE} kT of heat each", README)[1]
    assert is_quoted(heat, drawn.heat.mean(), drawn.heat.std() / 300**0.5)


@pytest.mark.parametrize("name", tj.recipes.SPECIAL_RECIPES)
def test_the_others_were_made_by_their_recipes_too(name):
    recipe = tj.recipes.SPECIAL_RECIPES[name]
    assert tj.load(name).training["recipe"] == json.loads(json.dumps(asdict(recipe)))


WORDS = "zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"
VOICES = "en-us", "en-gb", "en-gb-x-rp", "en-us+m3", "en-us+f2"


@pytest.mark.slow
def test_spoken_digits_names_synthesised_words(tmp_path):
    """It never heard these voices, and names about two words in three. Chance is one in ten."""
    speak = program("espeak-ng")
    for voice in VOICES:
        for digit, word in enumerate(WORDS):
            (folder := tmp_path / str(digit)).mkdir(exist_ok=True)
            subprocess.run(
                [speak, "-z", "-v", voice, "-w", folder / f"{voice}.wav", word], check=True
            )
    computer = tj.load("spoken-digits")
    spoken = tj.data.load(tmp_path, like=computer.schema)
    digits = np.array(spoken.schema.class_names)[spoken.targets]
    answers = computer.predict(KEY, spoken.inputs)
    least = 0.1 + 10 * (0.1 * 0.9 / len(digits)) ** 0.5  # ten standard errors above chance
    assert np.mean(answers == digits) > least
    assert len(set(answers[answers == digits])) >= 7
    assert not np.mean(np.roll(answers, len(VOICES)) == digits) > least


@pytest.mark.slow
def test_fashion_best():
    test = named_data("fashion-mnist")
    top1 = tj.evaluate(KEY, tj.load("fashion-best"), test, trajectories=3)["single"]["top1"]
    assert top1 >= 0.88
    check_accuracy(re.search(rf"`fashion-best` scores {FIGURE}%", README)[1], top1, len(test))


def test_mnist_4bit_has_at_most_16_evenly_spaced_levels():
    for matrix in tj.load("mnist-4bit").params[:2]:
        levels = np.unique(matrix)
        steps = (levels - levels[0]) / np.diff(levels).min()
        np.testing.assert_allclose(steps, steps.round(), atol=1e-4)
        assert steps.max() < 15.5


@pytest.mark.slow
def test_mnist_robust_beats_mnist_best_on_flawed_chips(mnist):
    flaws = tj.hardware.Imperfections(coupling_scatter=0.2, bias_scatter=0.2)
    robust, best = (
        tj.hardware.chip_scores(KEY, tj.load(name), mnist, flaws, chips=4)["top1"].mean()
        for name in ("mnist-robust", "mnist-best")
    )
    assert robust > max(best, 0.965)


@pytest.mark.parametrize("name", tj.recipes.RECIPES)
def test_each_has_the_papers_physics_and_was_made_by_its_recipe(name):
    computer = tj.load(name)
    assert (computer.physics, computer.clock, computer.outputs) == (tj.Physics(), tj.Clock(), 10)
    assert computer.params.input_couplings.shape == (784, 74)
    assert computer.training["recipe"] == json.loads(json.dumps(asdict(tj.recipes.RECIPES[name])))


def test_pixels_on_the_wrong_scale_are_refused_and_blank_ones_are_not(mnist):
    computer = tj.load("mnist-best")
    with pytest.raises(ValueError, match="takes 0 to 255"):
        computer.predict(KEY, mnist.inputs[:5] / 255)
    assert np.isfinite(computer.run(KEY, np.zeros((28, 28))).final).all()

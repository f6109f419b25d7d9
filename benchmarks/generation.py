"""mnist-generator beside real digits, one Gaussian a class, and two digital decoders.

The judge is a convolutional classifier, of another design and seed than the one that helps to
train generators. Distances and coverage are in its last hidden layer, against the test set.
"""

from collections.abc import Callable
from dataclasses import replace

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import Row, arguments, report
from jaxtyping import PyTree
from scipy.spatial.distance import cdist

import thermojax as tj
from thermojax.data import Dataset
from thermojax.recipes.driver import Driver
from thermojax.recipes.generative import train_decoder
from thermojax.training import Teacher
from thermojax.training.objectives.response import Response

KEY = jax.random.key(2026)
LATENT = 16


class Judge(nn.Module):
    @nn.compact
    def __call__(self, pixels: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = pixels.reshape(-1, 28, 28, 1) / 255
        for channels in (12, 32):
            x = nn.avg_pool(nn.relu(nn.Conv(channels, (5, 5), padding="VALID")(x)), (2, 2), (2, 2))
        features = nn.relu(nn.Dense(96)(x.reshape(len(x), -1)))
        return features, nn.Dense(10)(features)


def minimise(loss: Callable, start: PyTree, train: Dataset, steps: int) -> PyTree:
    optimizer = optax.adam(optax.cosine_decay_schedule(3e-3, steps))
    weights, state, rng = start, optimizer.init(start), np.random.default_rng(0)

    @jax.jit  # one step at a time: on a CPU, convolutions are slow inside a compiled loop
    def step(number: int, weights: PyTree, state: PyTree, batch: PyTree) -> tuple[PyTree, PyTree]:
        gradient = jax.grad(loss, argnums=1)(jax.random.fold_in(KEY, number), weights, batch)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(weights, updates), state

    for number in range(steps):
        batch = train[rng.integers(len(train), size=128)]
        weights, state = step(
            number, weights, state, (batch.inputs.astype(np.float32), batch.targets)
        )
    return weights


def train_judge(train: Dataset, steps: int) -> Callable:
    def loss(key: jax.Array, weights: PyTree, batch: PyTree) -> jax.Array:
        logits = Judge().apply(weights, batch[0])[1]
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    weights = minimise(loss, Judge().init(KEY, jnp.zeros(784)), train, steps)
    return jax.tree_util.Partial(Judge().apply, weights)


def from_vae(train: Dataset, labels: np.ndarray, steps: int) -> jax.Array:
    """The decoder's means, for a 784-400-16-400-784 network with a Bernoulli likelihood."""

    def loss(key: jax.Array, networks: PyTree, batch: PyTree) -> jax.Array:
        (encoder, decoder), x, y = networks, batch[0] / 255, jax.nn.one_hot(batch[1], 10)
        mean, log_std = jnp.split(encoder(jnp.hstack([y, x])), 2, axis=1)
        code = mean + jnp.exp(log_std) * jax.random.normal(key, mean.shape)
        error = optax.sigmoid_binary_cross_entropy(decoder(jnp.hstack([y, code])), x).sum()
        return (error + jnp.sum(mean**2 + jnp.exp(2 * log_std) - 2 * log_std) / 2) / len(x)

    sizes = (794, 400, 2 * LATENT), (10 + LATENT, 400, 784)
    start = [Teacher.init(KEY, each, activation=jax.nn.relu) for each in sizes]
    codes = jnp.hstack([jax.nn.one_hot(labels, 10), jax.random.normal(KEY, (len(labels), LATENT))])
    return 255 * jax.nn.sigmoid(minimise(loss, start, train, steps)[1](codes))


def from_digital_decoder(train: Dataset, labels: np.ndarray, quick: bool) -> jax.Array:
    """The generator's own layers, recipe and losses, with no noise in them and no heat budget."""
    recipe = replace(tj.recipes.SPECIAL_RECIPES["mnist-generator"], heat_budget=1e12)
    recipe = replace(recipe, epochs=1) if quick else recipe
    response = Response.measure(KEY, tj.Physics(), tj.Clock(0.2, 5e-4))
    response = response._replace(deviation=0 * response.deviation)
    model, drawing = train_decoder(KEY, Driver(progress=True), train, recipe, response)
    codes = jax.random.normal(KEY, (len(labels), recipe.latent))
    return 255 * drawing.draw(KEY, model, jax.nn.one_hot(labels, 10), codes)[0].clip(0, 1)


def from_gaussians(train: Dataset, labels: np.ndarray) -> np.ndarray:
    rng, pictures = np.random.default_rng(0), np.zeros((len(labels), 784))
    for digit in range(10):
        real = train.inputs[train.targets == digit].astype(float)
        mix = rng.normal(size=(np.sum(labels == digit), len(real))) / len(real) ** 0.5
        pictures[labels == digit] = real.mean(axis=0) + mix @ (real - real.mean(axis=0))
    return pictures.clip(0, 255)


def scores(
    judge: Callable, pictures: np.ndarray, labels: np.ndarray, real: Dataset, train: Dataset
) -> Row:
    """Coverage is the share of as many real digits with a picture among their five nearest."""
    pictures = np.reshape(pictures, (-1, 784)).astype(np.float32)
    ours, logits = (np.asarray(a, float) for a in judge(pictures))
    theirs = np.asarray(judge(real.inputs.astype(np.float32))[0], float)
    a, b = np.cov(ours.T), np.cov(theirs.T)
    cross = np.sqrt(np.linalg.eigvals(a @ b).real.clip(0)).sum()
    frechet = np.sum((ours.mean(0) - theirs.mean(0)) ** 2) + np.trace(a + b) - 2 * cross
    some = theirs[np.random.default_rng(0).permutation(len(theirs))[: len(ours)]]
    radii = np.sort(cdist(some, some), axis=1)[:, 5]
    known, drawn = train.inputs / np.float32(255), pictures / 255
    squares = (np.sum(known**2, 1) - 2 * drawn @ known.T).min(axis=1) + np.sum(drawn**2, 1)
    return {
        "read as asked, %": 100 * float(np.mean(logits.argmax(axis=1) == labels)),
        "Fréchet distance": float(frechet),
        "coverage": float(np.mean(cdist(some, ours).min(axis=1) < radii)),
        "to the nearest training digit": float(np.median(np.sqrt(squares.clip(0))).round(2)),
    }


def main() -> None:
    args = arguments(__doc__)
    train, test = tj.data.load("mnist"), tj.data.load("mnist", "test")
    count, steps = (50, 2) if args.quick else (2000, 2000)
    if args.quick:
        train, test = train[:500], test[:500]
    judge, labels = train_judge(train, steps), np.arange(count) % 10
    generator = tj.load("mnist-generator")
    drawn = generator.generate(KEY, count)
    finer = generator.with_step(generator.stages[0].clock.dt / 4).generate(KEY, count)
    sample = train[np.random.default_rng(1).permutation(len(train))[:count]]
    sets = {
        "real training digits": (sample.inputs, sample.targets),
        "one Gaussian a class": (from_gaussians(train, labels), labels),
        "conditional VAE": (from_vae(train, labels, 5 * steps), labels),
        "digital decoder": (from_digital_decoder(train, labels, args.quick), labels),
        "mnist-generator": (drawn.images, labels),
        "the same at dt/4": (finer.images, labels),
    }
    quality = [
        {"pictures": name} | scores(judge, *each, test, train) for name, each in sets.items()
    ]
    own = scores(judge, test.inputs[-count:], test.targets[-count:], test, train)
    quality.append({"pictures": "test digits"} | own | {"Fréchet distance": None, "coverage": None})
    energy = [
        {"step": name, "heat, kT": each.heat.mean(), "work of a cycle, kT": each.work.mean()}
        for name, each in (("dt", drawn), ("dt/4", finer))
    ]
    sheet = tj.figures.sheet(drawn.images[:100], columns=10)
    report(args.out, "generation", {"quality": quality, "energy": energy}, sheet)


if __name__ == "__main__":
    main()

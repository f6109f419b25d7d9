"""A thermodynamic computer behind a small convolution, trained as one flax network on MNIST."""

import argparse
from pathlib import Path

import jax
import numpy as np
import optax
from flax import nnx

import thermojax as tj
from thermojax import figures
from thermojax.nn import ThermodynamicLayer


class Network(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.convolution = nnx.Conv(1, 8, (5, 5), strides=2, padding="VALID", rngs=rngs)
        self.computer = ThermodynamicLayer(8 * 6 * 6, 10, hidden=32, rngs=rngs)

    def __call__(self, pixels: jax.Array) -> jax.Array:
        maps = nnx.relu(self.convolution(pixels.reshape(-1, 28, 28, 1) / 128))
        features = nnx.max_pool(maps, (2, 2), (2, 2)).reshape(len(pixels), -1)
        return 3 * self.computer(features)


@nnx.jit
def learn(
    network: Network, optimizer: nnx.Optimizer, pixels: jax.Array, labels: jax.Array
) -> jax.Array:
    def loss(network: Network) -> jax.Array:
        return optax.softmax_cross_entropy_with_integer_labels(network(pixels), labels).mean()

    value, gradient = nnx.value_and_grad(loss)(network)
    optimizer.update(network, gradient)
    return value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/flax"), metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="a tenth of the training")
    args, rng = parser.parse_args(), np.random.default_rng(0)
    train, test = tj.data.load("mnist"), tj.data.load("mnist", "test")
    steps = 200 if args.quick else 2000

    network, losses = Network(nnx.Rngs(0)), []
    optimizer = nnx.Optimizer(
        network, optax.adam(optax.cosine_decay_schedule(5e-3, steps)), wrt=nnx.Param
    )
    for _ in range(steps):
        batch = train[rng.integers(len(train), size=64)]
        losses.append(learn(network, optimizer, batch.inputs, batch.targets))

    network.eval()  # from coarse steps to the computer's own clock
    right = network(test.inputs).argmax(axis=1) == test.targets
    print(f"test accuracy of one trajectory: {right.mean():.2%}")
    means = np.reshape(losses, (-1, 20)).mean(axis=1)
    history = [{"step": 20 * (i + 1), "loss": loss} for i, loss in enumerate(means)]
    figures.save(args.out / "flax_layer.png", figures.learning_curve(history, 64))


if __name__ == "__main__":
    main()

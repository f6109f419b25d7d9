"""Train a network of noisy Kuramoto oscillators, written as a user's energy, to read MNIST.

    V = −Σ_i cos(x_i − θ_i) − Σ_ho K_ho cos(x_h − x_o)

Each phase x_i, in the rotating frame, is injection-locked to a reference θ_i. The pixels shift the
hidden oscillators' references linearly. They reach the ten outputs only through the couplings K.
Every phase starts at 0, and the answer is the output with the largest sin x at the end.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import thermojax as tj
from thermojax import figures, training

HIDDEN, CLASSES, PIXELS = 128, 10, 14 * 14
KT = 0.01  # of the locking strength, so that a phase fluctuates by 0.1 rad
DURATION = 2.0  # relaxation times of an oscillator alone
SHARPNESS = 8.0  # from sin x to logits
UPDATES = 3750  # eight passes over the data, in batches of 128


def energy(params: dict[str, jax.Array], x: jax.Array, pixels: jax.Array) -> jax.Array:
    references = params["offsets"] + jnp.pad(pixels @ params["shifts"], (0, CLASSES))
    cos, sin, couplings = jnp.cos(x), jnp.sin(x), params["couplings"]
    coupled = cos[:HIDDEN] @ couplings @ cos[HIDDEN:] + sin[:HIDDEN] @ couplings @ sin[HIDDEN:]
    return -jnp.cos(x - references).sum() - coupled


def loss(run: tj.Run, labels: jax.Array) -> jax.Array:
    return training.CrossEntropy(CLASSES, SHARPNESS)(jnp.sin(run.final), labels)


def shrunk(digits: tj.data.Dataset) -> np.ndarray:
    """Means of 2 × 2 pixels, from 0 to 1. The energy reads them at every step, so few are cheap."""
    blocks = digits.inputs.reshape(-1, 14, 2, 14, 2).mean(axis=(2, 4), dtype=np.float32)
    return blocks.reshape(-1, PIXELS) / 255


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/kuramoto"), metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="100 updates, and 500 test digits")
    args, keys = parser.parse_args(), jax.random.split(jax.random.key(0), 4)
    train, test = tj.data.load("mnist"), tj.data.load("mnist", "test")
    steps, test = (100, test[::20]) if args.quick else (UPDATES, test)
    mean = shrunk(train).mean(axis=0)
    data, unseen = (shrunk(train) - mean, train.answers), shrunk(test) - mean

    physics = tj.Physics(energy=energy, units=HIDDEN + CLASSES, kT=KT)
    params = {
        "shifts": 0.1 * jax.random.normal(keys[0], (PIXELS, HIDDEN)),
        "couplings": 0.02 * jax.random.normal(keys[1], (HIDDEN, CLASSES)),
        "offsets": jnp.zeros(HIDDEN + CLASSES),
    }
    # Training takes ten long steps with cheap noise. The couplings add up, so they learn slower.
    objective = training.Pathwise(loss, physics, tj.Clock(DURATION, 0.2), noise="two-point")
    adam = optax.adamw(optax.cosine_decay_schedule(8e-3, steps), weight_decay=0.04)
    slower = optax.masked(optax.scale(0.3), {name: name == "couplings" for name in params})
    params, _ = training.fit(
        keys[2], params, objective, optax.chain(adam, slower), data, steps=steps, progress="fit"
    )

    for clock in (tj.Clock(DURATION, 0.04), tj.Clock(DURATION, 0.02)):
        run = tj.simulate(keys[3], params, unseen, physics=physics, clock=clock)
        top1 = np.mean(jnp.sin(run.final[:, HIDDEN:]).argmax(axis=1) == test.answers)
        heat = run.heat.mean() / KT
        print(f"dt = {clock.dt}: {top1:.2%} right from one trajectory, {heat:,.0f} kT")
    print("That is the heat given to the bath as the phases relax. It leaves out the reset to 0,")
    print("computing and driving the references, sustaining the oscillations, and the read-out.")

    run = tj.simulate(keys[3], params, unseen[0], physics=physics, clock=clock, save="path")
    path, label = np.asarray(run.path), test.answers[0]
    times = np.linspace(0, DURATION, clock.steps + 1)
    with figures.canvas(7.6, 2.8, 1, 3, width_ratios=(1, 2, 2)) as (figure, (digit, left, right)):
        digit.imshow(shrunk(test[:1]).reshape(14, 14), cmap="gray_r")
        digit.set_axis_off()
        left.plot(times, path[:, :HIDDEN], color="grey", lw=0.4)
        left.set(title="hidden oscillators", xlabel="time", ylabel="phase $x$ (rad)")
        right.plot(times, np.sin(path[:, HIDDEN:]), color="grey", lw=0.6)
        right.plot(times, np.sin(path[:, HIDDEN + label]), label=f"output {label}")
        right.set(title="output oscillators", xlabel="time", ylabel=r"$\sin x$")
        right.legend()
    figures.save(args.out / "kuramoto.png", figure)


if __name__ == "__main__":
    main()

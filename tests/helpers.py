from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import thermojax as tj

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(0)


def random_params(inputs=3, units=4, seed=0, scale=0.3):
    rng = np.random.default_rng(seed)
    w, j, b = (rng.normal(size=shape) for shape in [(inputs, units), (units, units), (units,)])
    return tj.Params(jnp.asarray(w), jnp.asarray(scale * np.triu(j, 1)), jnp.asarray(b))


def normal(*shape, seed=1):
    return jnp.asarray(np.random.default_rng(seed).normal(size=shape))


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def relative_error(actual, expected):
    return np.linalg.norm(flat(actual) - flat(expected)) / np.linalg.norm(flat(expected))


def agrees(samples, expected):
    """Whether every mean over the first axis is within 4.5 standard errors of `expected`."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=0) / np.sqrt(len(samples))
    return bool(np.all(np.abs(samples.mean(axis=0) - expected) <= 4.5 * error))


def slope_along(function, point, direction, h=1e-5):
    """A central finite difference."""
    up, down = (jax.tree.map(lambda p, d, s=s: p + s * d, point, direction) for s in (h, -h))
    return (function(up) - function(down)) / (2 * h)

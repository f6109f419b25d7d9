import csv
import os
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import thermojax as tj

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(0)


def missing(reason):
    """A user's machine may lack a program or a data set. CI may not."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def program(name):
    return shutil.which(name) or missing(f"{name} is not installed")


def named_data(name):
    try:
        return tj.data.load(name, "test")
    except FileNotFoundError as error:
        missing(str(error))


def slow_except(cases, *fast):
    """For `parametrize`, where a few of the cases are enough for a short run."""
    assert set(fast) <= set(cases)
    return [case if case in fast else pytest.param(case, marks=pytest.mark.slow) for case in cases]


def random_params(inputs=3, units=4, seed=0, scale=0.3):
    rng = np.random.default_rng(seed)
    w, j, b = (rng.normal(size=shape) for shape in [(inputs, units), (units, units), (units,)])
    return tj.Params(jnp.asarray(w), jnp.asarray(scale * np.triu(j, 1)), jnp.asarray(b))


def normal(*shape, seed=1):
    return jnp.asarray(np.random.default_rng(seed).normal(size=shape))


def is_result(node):
    return isinstance(node, tj.Run | tj.Driven | tj.Books | tj.equilibrium.Estimate)


def flat(tree):
    """All its numbers. Of a result, those that it unpacks to."""
    tree = jax.tree.map(lambda n: tuple(n) if is_result(n) else n, tree, is_leaf=is_result)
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


def sparse_params():
    """A 5 × 5 lattice and a hub, with some pairs back to front, and sparse input couplings."""
    rng, grid = np.random.default_rng(0), tj.topology.lattice(1, (5, 5), sparse=True).couplings
    pairs = np.vstack([grid.pairs, np.c_[np.full(25, 25), np.arange(25)]])
    feeds = np.argwhere(rng.random((3, 26)) < 0.5)
    w, j, b = (jnp.asarray(rng.normal(size=count)) for count in (len(feeds), len(pairs), 26))
    return tj.Params(tj.Bonds(feeds, w, inputs=3), tj.Bonds(pairs, 0.3 * j), b)


def dense(params):
    """The same parameters as matrices."""
    w, j, b = params
    if isinstance(w, tj.Bonds):
        w = jnp.zeros((w.pairs[:, 0].max() + 1, len(b))).at[*w.pairs.T].set(w.strengths)
    return tj.Params(w, jnp.zeros((len(b), len(b))).at[*np.sort(j.pairs).T].set(j.strengths), b)


NAMES = ["=SUM(A1)", r"$\nonsense$", "plain, with a comma"]


def write_table(path, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    return path


def units(biases, couplings=None):
    """A computer with no inputs."""
    params = tj.Params.zeros(0, len(biases))._replace(biases=jnp.asarray(biases, float))
    return params if couplings is None else params._replace(couplings=couplings)

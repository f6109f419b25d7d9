"""Which couplings exist.

A topology is a `Params` of booleans. Pass it as `mask` to `thermojax.training.fit` or
`thermojax.recipes.train`. With `sparse=True`, and from `from_edges`, it is made of `Bonds`, no
N × N array is ever made, and `zeros` gives parameters to start from.
"""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from thermojax.physics.model.bonds import Bonds
from thermojax.physics.model.couplings import as_mask
from thermojax.physics.model.potential import Params, Physics, check_shapes

__all__ = ["dense", "from_edges", "from_masks", "funnel", "lattice", "layered", "zeros"]

Pairs = Int[np.ndarray, "_ 2"]


def from_masks(input_couplings: ArrayLike, couplings: ArrayLike) -> Params:
    """Your own graph, from boolean adjacency matrices.

    Args:
        input_couplings: `(inputs, N)`, true where an input is coupled to a unit.
        couplings: `(N, N)`, true where two units are coupled. An entry in either triangle makes a
            bond, and the diagonal is ignored.

    Returns:
        A topology: `Params` of booleans `(inputs, N)`, `(N, N)` and `(N,)`. The bonds are above the
            diagonal, and every unit has a bias.

    Raises:
        ValueError: If the masks are not `(inputs, N)` and `(N, N)`.
    """
    feeds, bonds = np.asarray(input_couplings, bool), np.asarray(couplings, bool)
    if feeds.ndim != 2 or bonds.shape != (feeds.shape[1],) * 2:
        raise ValueError(f"masks must be (inputs, N) and (N, N), not {feeds.shape}, {bonds.shape}")
    return Params(jnp.asarray(feeds), jnp.triu(bonds | bonds.T, 1), jnp.ones(len(bonds), bool))


def from_edges(
    inputs: int, units: int, pairs: ArrayLike, input_pairs: ArrayLike | None = None
) -> Params:
    """Your own sparse graph, from lists of edges.

    Args:
        inputs: The number of inputs.
        units: The number of moving units, N.
        pairs: `(bonds, 2)` integers: two different units in either order, each bond once.
        input_pairs: `(bonds, 2)` integers: an input and then a unit. By default every unit is
            coupled to every input.

    Returns:
        A topology: `Params` whose couplings are `Bonds` of booleans, and in which every unit has a
            bias. Without `input_pairs`, its input couplings are a matrix `(inputs, N)`.

    Raises:
        ValueError: If a list is not `(bonds, 2)` integers, or a pair is out of range, is repeated,
            or joins a unit to itself.

    >>> from_edges(1, 3, [[0, 1], [1, 2]]).couplings.pairs.tolist()
    [[0, 1], [1, 2]]
    """

    def present(ends: ArrayLike, inputs: int | None = None) -> Bonds:
        return Bonds(ends, np.ones(np.shape(ends)[:1], bool), inputs=inputs)

    feeds = jnp.ones((inputs, units), bool) if input_pairs is None else present(input_pairs, inputs)
    graph = Params(feeds, present(pairs), jnp.ones(units, bool))
    check_shapes(graph, Physics())
    return graph


def zeros(topology: Params) -> Params:
    """Parameters that are all zero, stored as the topology is.

    Args:
        topology: `Params` of booleans, from any function of this module.

    Returns:
        `Params` of floats, with matrices where the topology has matrices, and `Bonds` of the same
            pairs where it has `Bonds`.
    """
    return jax.tree.map(lambda mask: jnp.zeros(mask.shape), topology)


def dense(inputs: int, units: int) -> Params:
    """The paper's graph: every unit is coupled to every input and every other unit.

    Args:
        inputs: The number of inputs.
        units: The number of moving units, N, hidden and output together.

    Returns:
        A topology: `Params` of booleans `(inputs, N)`, `(N, N)` and `(N,)`, with the bonds between
            units above the diagonal.

    >>> sum(int(mask.sum()) for mask in dense(784, 74))
    60791
    """
    return from_masks(np.ones((inputs, units)), np.ones((units, units)))


def layered(inputs: int, layers: Sequence[int], *, sparse: bool = False) -> Params:
    """Inputs couple to all of the first layer, and each layer to all of the next.

    There are no couplings within a layer. Units are numbered layer by layer.

    Args:
        inputs: The number of inputs.
        layers: The number of units in each layer, N in all. The last layer is the outputs.
        sparse: Whether to store both kinds of coupling as `Bonds`. By default they are matrices.

    Returns:
        A topology: `Params` of booleans `(inputs, N)`, `(N, N)` and `(N,)`, or with `Bonds` in
            place of the matrices.

    Raises:
        ValueError: If there is no layer, or one is empty.
    """
    members = _members(layers)
    pairs = [_all_pairs(*neighbours) for neighbours in itertools.pairwise(members)]
    feeds = _all_pairs(np.arange(inputs), members[0])
    graph = from_edges(inputs, sum(layers), _joined(pairs), feeds)
    return graph if sparse else _as_masks(graph, inputs)


def lattice(
    inputs: int,
    shape: Sequence[int],
    *,
    periodic: bool = False,
    reach: float = 1.0,
    sparse: bool = False,
) -> Params:
    """A grid of any dimension, in row-major order. Every unit is coupled to every input.

    Args:
        inputs: The number of inputs.
        shape: The number of units along each axis. Their product is N.
        periodic: Whether the boundaries are periodic. By default they are open.
        reach: Units are coupled if they are at most this far apart: 1 (the default) for nearest
            neighbours, 1.5 to add the diagonals, 2 for the next along each axis, and so on.
        sparse: Whether to store the couplings between units as `Bonds`. By default they are a
            matrix. The input couplings are a matrix either way.

    Returns:
        A topology: `Params` of booleans `(inputs, N)`, `(N, N)` or `Bonds`, and `(N,)`.

    Raises:
        ValueError: If the shape is empty or has a side below 1, or `reach` is below 1 or infinite.

    >>> len(lattice(1, (256, 256), reach=1.5, sparse=True).couplings.pairs)
    260610
    """
    if not len(shape) or min(shape) < 1:
        raise ValueError(f"every side of the lattice needs at least one unit, not {shape}")
    if not 1 <= reach < np.inf:
        raise ValueError(f"reach must be at least 1, the distance between neighbours, not {reach}")
    sites, units = np.indices(shape).reshape(len(shape), -1), int(np.prod(shape))
    codes = []
    for offset in itertools.product(range(-int(reach), int(reach) + 1), repeat=len(shape)):
        if offset > (0,) * len(shape) and np.linalg.norm(offset) <= reach + 1e-9:
            ends = sites + np.array(offset)[:, None]
            inside = periodic | np.all((ends >= 0) & (ends < np.array(shape)[:, None]), axis=0)
            i, j = np.flatnonzero(inside), np.ravel_multi_index(ends[:, inside], shape, "wrap")
            codes.append((np.minimum(i, j) * units + np.maximum(i, j))[i != j])
    graph = from_edges(inputs, units, np.stack(np.divmod(np.unique(np.hstack(codes)), units), 1))
    return graph if sparse else _as_masks(graph, inputs)


def funnel(
    input_shape: Sequence[int], layers: Sequence[int], *, bonds: int = 16, seed: int = 0
) -> Params:
    """Sparse layers, narrowing to the outputs, in which no unit has more than `bonds` bonds.

    Each output takes all its bonds from the layer before. That layer's units spend what they have
    left on the one before it, and so on. Each unit of the first layer takes a cluster of nearby
    pixels, or random inputs if they are no picture. No input is used more than `bonds` times
    either.

    Args:
        input_shape: Height and width of a picture, or `(inputs,)`.
        layers: The number of units in each layer, N in all. The last layer is the outputs.
        bonds: The most bonds that any unit or input has (its degree). By default 16.
        seed: The seed of the random wiring. By default 0.

    Returns:
        A topology: `Params` whose two kinds of coupling are `Bonds` of booleans, and in which every
            unit has a bias.

    Raises:
        ValueError: If there is no layer, or one is empty.
    """
    members, rng = _members(layers), np.random.default_rng(seed)
    free, pairs = np.full(sum(layers), bonds), []
    for earlier, later in reversed(list(itertools.pairwise(members))):
        for unit in later:
            least_used = np.lexsort((rng.random(len(earlier)), -free[earlier]))
            chosen = earlier[least_used[: free[unit]]]
            chosen = chosen[free[chosen] > 1]  # each keeps a bond for its own sources
            free[chosen] -= 1
            pairs.append(_all_pairs(chosen, np.array([unit])))

    places = np.indices(input_shape).reshape(len(input_shape), -1).T
    uses, feeds = np.zeros(len(places)), []
    for unit in members[0]:
        centre = rng.beta(2.5, 2.5, len(input_shape)) * (np.array(input_shape) - 1)
        distance = np.sum((places - centre) ** 2, axis=1) / (2 * 1.8**2) * (len(input_shape) > 1)
        ranked = np.argsort(distance - rng.gumbel(size=len(places)))  # a Gaussian cluster
        chosen = ranked[uses[ranked] < bonds][: free[unit]]
        uses[chosen] += 1
        feeds.append(_all_pairs(chosen, np.array([unit])))
    return from_edges(len(places), sum(layers), _joined(pairs), _joined(feeds))


def _members(layers: Sequence[int]) -> list[np.ndarray]:
    if not len(layers) or min(layers) < 1:
        raise ValueError(f"every layer needs at least one unit, not {layers}")
    return np.split(np.arange(sum(layers)), np.cumsum(layers)[:-1])


def _all_pairs(first: np.ndarray, second: np.ndarray) -> Pairs:
    return np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)


def _joined(groups: Sequence[Pairs]) -> Pairs:
    return np.concatenate([np.zeros((0, 2), int), *groups])


def _as_masks(graph: Params, inputs: int) -> Params:
    units = len(graph.biases)
    feeds, bonds = (np.zeros((rows, units)) for rows in (inputs, units))
    return from_masks(as_mask(graph[0], feeds, units, False), as_mask(graph[1], bonds, units, True))

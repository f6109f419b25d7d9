"""The `parameters.dat` of the paper's own program (github.com/swhitelam/thermo_gd)."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

from thermojax import files
from thermojax.computers.computer import Computer
from thermojax.data.dataset import MNIST_SHAPE, Schema
from thermojax.data.preprocessing import Preprocessing
from thermojax.physics.model import couplings
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Params, constants, require_network

_PIXELS, _HIDDEN, _OUTPUTS, _COUNT = 784, 64, 10, 63_143
# That program standardises with the training set's pixels, then rescales each digit to the length
# of the longest test digit.
_PREPROCESSING = Preprocessing(mean=33.3183, std=78.5676, norm=44.5)


def _positions() -> Params:
    """Each parameter's index in the file, or −1. Its other numbers act on clamped pixels only."""
    units, cursor = _HIDDEN + _OUTPUTS, 2 * _PIXELS  # after the pixel-pixel bonds
    w, j = np.full((_PIXELS, units), -1), np.full((units, units), -1)

    def take(*shape: int) -> np.ndarray:
        nonlocal cursor
        cursor += (count := int(np.prod(shape)))
        return np.arange(cursor - count, cursor).reshape(shape)

    def take_pairs(block: np.ndarray) -> None:  # for each i, all j < i
        later, earlier = np.tril_indices(len(block), -1)
        block[earlier, later] = take(len(later))

    w[:, :_HIDDEN] = take(_PIXELS, _HIDDEN)
    take_pairs(j[:_HIDDEN, :_HIDDEN])
    j[:_HIDDEN, _HIDDEN:] = take(_HIDDEN, _OUTPUTS)
    take_pairs(j[_HIDDEN:, _HIDDEN:])
    w[:, _HIDDEN:] = take(_PIXELS, _OUTPUTS)
    return Params(*map(jnp.asarray, (w, j, take(_PIXELS + units)[_PIXELS:])))


def read_parameters_dat(path: files.PathLike) -> Computer:
    """Read a `parameters.dat` of the paper's own program (github.com/swhitelam/thermo_gd).

    Args:
        path: A text file of 63,143 numbers, separated by white space.

    Returns:
        An MNIST `Computer` with 784 inputs, 64 hidden units and 10 outputs, and with that program's
            physics, clock and preprocessing.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file does not hold exactly that many finite numbers.
    """
    if Path(path).stat().st_size > 100 * _COUNT:
        raise ValueError(f"{path} is far too long for a parameters.dat of {_COUNT:,} numbers")
    try:
        values = np.array(Path(path).read_text("utf-8-sig").split(), float)
    except ValueError as error:
        raise ValueError(f"{path} is not a parameters.dat: {error}") from error
    if len(values) != _COUNT:
        raise ValueError(f"{path} has {len(values):,} numbers; a parameters.dat has {_COUNT:,}")
    if not np.isfinite(values).all():
        raise ValueError(f"{path}: number {np.argmin(np.isfinite(values)) + 1} is NaN or infinite")
    params = Params(
        *(jnp.asarray(np.append(values, 0)[np.asarray(where)]) for where in _positions())
    )
    schema = Schema(_PIXELS, tuple("0123456789"), MNIST_SHAPE)
    origin = {"method": "imported", "source": Path(path).name}
    return Computer(params, _OUTPUTS, preprocessing=_PREPROCESSING, schema=schema, training=origin)


def write_parameters_dat(path: files.PathLike, computer: Computer) -> None:
    """Write a computer for the paper's program, which has its size, physics and clock built in.

    The input couplings are rescaled for the norm that that program gives each digit, so that the
    units feel the same fields.

    Args:
        path: The text file to write, with 63,143 numbers.
        computer: A dense network of 784 inputs, 64 hidden units and 10 outputs. It must start from
            x = 0, and have J2 = J4 = kT = μ = 1, a duration of 0.2 and MNIST's preprocessing.

    Raises:
        ValueError: If the computer is of any other kind.
    """
    positions, physics, mine = _positions(), computer.physics, computer.preprocessing
    require_network(physics, "parameters.dat")
    if any(map(couplings.is_sparse, computer.params)):
        raise ValueError("parameters.dat holds no sparse computer: use .npz")
    computer.start.require("zero", by="parameters.dat")
    if (
        couplings.values(computer.params.input_couplings).shape != (_PIXELS, _HIDDEN + _OUTPUTS)
        or computer.outputs != _OUTPUTS
    ):
        raise ValueError(f"parameters.dat holds 784 inputs, 64 hidden, 10 outputs, not {computer}")
    standard = all(
        np.all(np.equal(value, name in ("j2", "j4", "kT", "mobility")))
        for name, value in constants(physics).items()
    )
    if not standard or physics.potential or computer.clock.duration != Clock().duration:
        raise ValueError("parameters.dat implies j2 = j4 = kT = mobility = 1 and a duration of 0.2")
    same_mean = np.allclose(mine.mean, _PREPROCESSING.mean, rtol=0.01)
    if mine.norm is None or np.ndim(mine.std) or not same_mean:
        raise ValueError("parameters.dat implies MNIST's preprocessing, which this computer lacks")
    scales = (mine.norm / (_PREPROCESSING.norm or 1), 1, 1)
    values = np.zeros(_COUNT + 1)  # the extra one takes the ignored entries
    for where, array, scale in zip(positions, computer.params, scales, strict=True):
        values[np.asarray(where)] = scale * np.asarray(array, float)
    files.write_text(path, "".join(f"{value:.9g}\n" for value in values[:-1]))

"""What every entry point does first: check that parameters, inputs and physics fit together."""

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from thermojax.physics.model import potential
from thermojax.physics.model.curves import curves_in
from thermojax.physics.model.functions import check_elementwise, fingerprint
from thermojax.physics.model.potential import Params, Physics
from thermojax.plumbing.static import frozen
from thermojax.plumbing.trees import working_dtype


def checked_model(params: PyTree, inputs: PyTree, physics: Physics) -> tuple[PyTree, Physics]:
    """The parameters and the physics, checked, and ready to be passed to a compiled program."""
    check_parts(params, physics, inputs)
    if physics.energy is not None:
        if not np.ndim(inputs):
            raise ValueError(
                "inputs must be a row or a batch of rows. For none, use shape (batch, 0)"
            )
        params = frozen(params)
    dtype = working_dtype(params, inputs)
    potential.check_range(physics, dtype)
    if potential.functions(physics):
        revision = _checked_functions(params, np.shape(inputs)[-1], physics, dtype)
        physics = potential.unchecked(physics, _revision=revision)
    return params, physics


def check_parts(params: PyTree, physics: Physics, inputs: PyTree = None) -> None:
    """Raise an error for shapes that do not fit, as far as that shows without running the model."""
    if not isinstance(physics, Physics):
        raise TypeError(f"physics must be a thermojax.Physics, not a {type(physics).__name__}")
    if physics.energy is None:
        potential.check_shapes(params, physics, inputs)
    elif curves_in(params):
        raise TypeError(potential.NEEDS_DRIVE)
    else:
        potential.check_constant_shapes(physics, potential.unit_count(params, physics))


def _checked_functions(params: PyTree, width: int, physics: Physics, dtype: DTypeLike) -> str:
    """Check what each of the user's functions returns, and join their `fingerprint`s."""
    units = potential.unit_count(params, physics)
    x, row = (jax.ShapeDtypeStruct((size,), dtype) for size in (units, width))
    digests = []
    for name, function in potential.functions(physics).items():
        if name == "potential":
            check_elementwise(function, units, dtype)
            digest, _ = fingerprint(function, jax.ShapeDtypeStruct((1, units), dtype))
        else:
            digest, returned = fingerprint(function, params, x, row)
            _check_returned(name, returned, () if name == "energy" else (units,))
        digests.append(digest)
    return "".join(digests)


def _check_returned(name: str, returned: PyTree, shape: tuple[int, ...]) -> None:
    found = jax.tree.map(np.shape, returned)
    if not isinstance(returned, jax.ShapeDtypeStruct) or found != shape:
        wanted = f"an array of shape {shape}" if shape else "one number"
        raise ValueError(f"{name}(params, x, inputs) must return {wanted}, not shape {found}")
    if np.issubdtype(returned.dtype, np.complexfloating):
        raise ValueError(f"{name}(params, x, inputs) must be real, not complex")


def by_name(params: PyTree) -> dict[str, PyTree]:
    """The parameters under the names that an error message gives them."""
    if isinstance(params, Params):
        return params._asdict()
    leaves = jax.tree.leaves_with_path(params)
    return {f"params{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}

"""A user's protocol, captured so that it can go into a compiled program."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal
from jax.tree_util import PyTreeDef
from jaxtyping import Float, PyTree

from thermojax.physics.model import potential
from thermojax.physics.runs import protocols
from thermojax.physics.model.potential import Landscape, Params, Physics
from thermojax.physics.trees import STATIC, cast, working_dtype

Protocol = Callable[[Array], tuple[Params, Array, Physics]]


@dataclass(frozen=True)
class _Program:
    """Traced operations. Those that read alike are equal, so a second run compiles nothing."""

    jaxpr: Jaxpr = field(compare=False)
    structure: PyTreeDef
    listing: tuple[object, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedProtocol:
    """A protocol as a pytree: its operations, and the arrays that it closed over.

    It is traced afresh for every run, so a protocol that reads a changed variable sees the change.
    """

    arrays: list[Array]
    program: _Program = field(metadata=STATIC)

    @classmethod
    def of(cls, protocol: Protocol, times: Float[np.ndarray, " times"]) -> "TracedProtocol":
        """Trace and check a protocol. One that needs plain numbers is read at each of `times`."""
        if not callable(protocol):
            raise TypeError(f"a protocol is a function of time, not a {type(protocol).__name__}")
        try:
            return cls._trace(protocol)
        except (TypeError, jax.errors.NonConcreteBooleanIndexError):  # as `if t < 1` raises
            values = [_read(protocol, t) for t in times.tolist()]
            return cls._trace(protocols.piecewise(times, values), protocol)

    @classmethod
    def _trace(cls, protocol: Protocol, origin: object = None) -> "TracedProtocol":
        def checked(t: Array) -> tuple[Params, Array, Physics]:
            params, inputs, physics = _read(protocol, t)
            potential.check_shapes(params, physics, inputs)
            if inputs.ndim > 2:
                raise ValueError(f"inputs must be (inputs,) or (batch, inputs), not {inputs.shape}")
            dtype = working_dtype(params, inputs)
            potential.check_range(physics, dtype)
            return cast((params, inputs, physics), dtype)

        traced, shapes = jax.make_jaxpr(checked, return_shape=True)(0.0)
        atoms = [*traced.jaxpr.outvars, *(a for eqn in traced.jaxpr.eqns for a in eqn.invars)]
        literals = [np.asarray(a.val).tobytes() for a in atoms if isinstance(a, Literal)]
        listing = getattr(origin or protocol, "__code__", None), str(traced.jaxpr), *literals
        program = _Program(traced.jaxpr, jax.tree.structure(shapes), listing)
        return cls([jnp.asarray(array) for array in traced.consts], program)

    def __call__(self, t: Array | float) -> tuple[Params, Array, Physics]:
        leaves = self._evaluate(self.arrays, t)
        return self.program.structure.unflatten([jnp.asarray(leaf) for leaf in leaves])

    def _evaluate(self, arrays: list[Array], t: Array | float) -> list[Array]:
        """Operations that were traced under explicit sharding must be replayed under it."""
        jaxpr, here = self.program.jaxpr, jax.sharding.get_abstract_mesh()
        shardings = [v.aval.sharding for v in (*jaxpr.constvars, *jaxpr.invars, *jaxpr.outvars)]  # type: ignore[attr-defined]
        replay = partial(jax.core.eval_jaxpr, jaxpr)
        if not (here.auto_axes and any(each.mesh.explicit_axes for each in shardings)):
            return replay(arrays, t)
        specs = [each.spec for each in shardings[: len(arrays)]], jax.P()
        return jax.sharding.explicit_axes(replay, axes=here.auto_axes, in_sharding=specs)(arrays, t)

    def shapes(self) -> tuple[Params, PyTree, Physics]:
        """What it returns, with shapes in place of arrays."""
        avals = [atom.aval for atom in self.program.jaxpr.outvars]
        return self.program.structure.unflatten(avals)

    def landscape(self, t: Array) -> Landscape:
        return Landscape.of(*self(t))


def _read(protocol: Protocol, t: Array | float) -> tuple[Params, Array, Physics]:
    try:
        values = protocol(t)  # type: ignore[arg-type]
    except ValueError as error:
        if isinstance(t, float):
            raise ValueError(f"in the protocol at t = {t:g}, {error}") from error
        raise
    if not (isinstance(values, tuple | list) and len(values) == 3) or not isinstance(
        values[2], Physics
    ):
        raise TypeError("a protocol must return (params, inputs, physics)")
    return values[0], jnp.asarray(values[1]), values[2]

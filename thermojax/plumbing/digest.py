"""Telling whether a function still computes what it did.

JAX knows a function by its identity, so would not notice a change in a global variable or an
attribute that it reads. Programs that call a user's function are therefore kept under a digest of
its trace as well.
"""

import hashlib
import re
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import PyTree

_ADDRESS = re.compile(r" at 0x[0-9a-f]+")  # a callback's address differs from trace to trace


def digest_of(program: PyTree) -> str:
    """A hash of what `jax.make_jaxpr` returns, and of the arrays that the program closes over."""
    digest = hashlib.blake2b(_ADDRESS.sub("", str(program)).encode())
    for constant in _constants(program):
        digest.update(_as_bytes(constant))
    return digest.hexdigest()


def _constants(part: PyTree) -> Iterator[PyTree]:
    """The constants of a program and of those within it. Its text shows only their shapes."""
    if isinstance(part, tuple):
        for each in part:
            yield from _constants(each)
        return
    yield from getattr(part, "consts", ())
    for equation in getattr(part, "eqns", ()):
        yield from _constants(tuple(equation.params.values()))


def _as_bytes(constant: PyTree) -> bytes:
    """An array's bytes, or its identity if it is traced or partly on other hosts."""
    if isinstance(constant, jax.core.Tracer) or not getattr(constant, "is_fully_addressable", True):
        return str(id(constant)).encode()
    if jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            constant = jax.random.key_data(constant)
    return np.asarray(constant).tobytes()

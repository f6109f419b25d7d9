"""Every size that is chosen for speed, by the kind of device."""

from functools import cache
from typing import NamedTuple

import jax
from jax.sharding import Mesh


class Tuning(NamedTuple):
    """Only `lanes` changes a result by more than rounding.

    Attributes:
        states: How many units, over all rows, are stepped at once.
        sparse_states: The same with `Bonds`, whose products gain nothing from more rows.
        lanes: The most stretches that a stream is cut into by default.
        noise_states: A narrow batch makes this much noise at once, for several steps ahead.
        wide: From this many rows on, a batch is laid out with its rows along the fastest axis.
        vector: A stream's lanes, and online training's units, are padded to a multiple of this.
        unroll: Steps in each pass of the stepping loop.
        online_block: Examples between updates of the input couplings, in online training.
        online_passes_off: The compiler's passes that would slow online training down.
        small_update: The most parameters × examples in an update that gets `SMALL_PROGRAM`.
    """

    states: int
    sparse_states: int
    lanes: int
    noise_states: int
    wide: int
    vector: int
    unroll: int
    online_block: int
    online_passes_off: str
    small_update: int

    def rows_at_once(self, units: int, sparse: bool) -> int:
        """Few enough to stay in cache, and enough to be worth reading a matrix for."""
        if sparse:
            return max(self.sparse_states // units, 16)
        return max(self.states // units, min(1024, 16 * self.states // units), 1)


# Measured on two cores. Handing half of so small a task as one example, or one step of a stream,
# to another core takes longer than doing it.
_CPU = Tuning(
    states=2**20,
    sparse_states=2**18,
    lanes=128,
    noise_states=2**18,
    wide=32,
    vector=16,
    unroll=1,
    online_block=16,
    online_passes_off="cpu-parallel-task-assigner",
    small_update=2**20,
)
# Not measured. An accelerator needs wide arrays to be busy, and pays for each pass of a loop.
_ACCELERATOR = Tuning(
    states=2**26,
    sparse_states=2**26,
    lanes=4096,
    noise_states=2**22,
    wide=128,
    vector=128,
    unroll=2,
    online_block=128,
    online_passes_off="",
    small_update=0,
)
# The compiler's options for a CPU program whose operations each take some microseconds.
SMALL_PROGRAM = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # to share one out takes longer
    "xla_backend_optimization_level": 1,  # compiles sooner, and such a program is no slower
    "xla_cpu_prefer_vector_width": 512,  # bits, if the processor has them
}


def tuning(mesh: Mesh | None = None) -> Tuning:
    """For the devices of `mesh`, or else JAX's default ones."""
    platform = jax.default_backend() if mesh is None else mesh.devices.flat[0].platform
    return _CPU if platform == "cpu" else _ACCELERATOR


@cache
def small_program_options() -> dict[str, object]:
    """`SMALL_PROGRAM`, or none if this version of XLA has dropped one of them."""
    try:
        jax.jit(lambda: None, compiler_options=SMALL_PROGRAM).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return SMALL_PROGRAM

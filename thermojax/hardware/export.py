"""A computer as a parts list, in kT and in SI units."""

import csv
import io
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from thermojax import files
from thermojax.computer import Computer
from thermojax.hardware.budget import BOLTZMANN


@dataclass(frozen=True)
class Units:
    """What turns a simulation into a device. Positions x stay dimensionless.

    Attributes:
        kelvin: The temperature, which fixes kT in joules.
        time_constant: μ⁻¹ in seconds: about 1e-9 for Josephson junctions, 1e-6 for electrical
            circuits and 1e-3 for mechanical oscillators.
    """

    kelvin: float = 300.0
    time_constant: float = 1e-6

    def __post_init__(self) -> None:
        if not (0 < self.kelvin < math.inf and 0 < self.time_constant < math.inf):
            raise ValueError(f"the temperature and the time constant must be positive: {self}")

    @property
    def joules_per_kT(self) -> float:
        return BOLTZMANN * self.kelvin

    def latency(self, computer: Computer) -> float:
        """Seconds per trajectory. The time constant is 1/(μ kT), with the units' mean μ."""
        rate = float(np.mean(computer.physics.mobility) * _kT(computer))
        return computer.clock.duration * rate * self.time_constant


def _kT(computer: Computer) -> float:
    if not (kT := float(np.asarray(computer.physics.kT))) > 0:
        raise ValueError("a computer at kT = 0 has no parameters in units of kT")
    return kT


def export_csv(path: files.PathLike, computer: Computer, units: Units = Units()) -> int:
    """Write every non-zero bond and every unit's bias, J2, J4 and time constant. Counts the rows.

    The columns are `kind`, `from`, `to`, `value_kT`, `value_SI` and `unit_SI`. Each energy is
    the coefficient of its term in Eq. 2, and each bond is listed once.
    """
    rows = list(_rows(computer, units))
    text = io.StringIO()
    csv.writer(text).writerows([("kind", "from", "to", "value_kT", "value_SI", "unit_SI"), *rows])
    files.write_text(path, text.getvalue())
    return len(rows)


def _rows(computer: Computer, units: Units) -> Iterator[tuple[str, ...]]:
    w, j, b = (np.asarray(array, float) for array in computer.params)
    schema, physics, kT = computer.schema, computer.physics, _kT(computer)
    inputs = [f"input:{name}" for name in schema.input_names or range(len(w))]
    outputs = schema.class_names or schema.target_names or range(computer.outputs)
    names = [f"hidden:{i}" for i in range(len(b) - computer.outputs)]
    names += [f"output:{name}" for name in outputs]

    def energy(kind: str, start: str, end: str, value: float) -> tuple[str, ...]:
        return kind, start, end, f"{value / kT:.9g}", f"{value / kT * units.joules_per_kT:.9g}", "J"

    for matrix, starts in ((w, inputs), (np.triu(j, 1), names)):
        for start, end in np.argwhere(matrix):
            yield energy("bond", starts[start], names[end], matrix[start, end])
    onsite = {"bias": b} | ({} if physics.potential else {"j2": physics.j2, "j4": physics.j4})
    for kind, values in onsite.items():
        for name, value in zip(names, np.broadcast_to(values, b.shape), strict=True):
            yield energy(kind, name, "", value)
    mobility = np.broadcast_to(physics.mobility, b.shape)
    for name, seconds in zip(names, units.time_constant * mobility.mean() / mobility, strict=True):
        yield "time_constant", name, "", "", f"{seconds:.9g}", "s"

"""A computer as a parts list, in kT and in SI units."""

import csv
import io
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from thermojax import files
from thermojax.computers.computer import Computer, check_computer
from thermojax.hardware.budget import BOLTZMANN
from thermojax.physics.model.couplings import each_bond_once, listed
from thermojax.physics.model.potential import Params, mean_kT, require_network
from thermojax.physics.model.rescaling import natural_scale

BondList = Iterable[tuple[list[int], float]]


@dataclass(frozen=True)
class Units:
    """The SI scales that turn a simulation into a device. Positions x stay dimensionless.

    Attributes:
        kelvin: The temperature, which fixes kT in joules. With several baths it is their mean. By
            default 300.
        time_constant: μ⁻¹ in seconds: about 1e-9 for Josephson junctions, 1e-6 (the default) for
            electrical circuits and 1e-3 for mechanical oscillators. For a computer that takes
            signals at a known sampling rate, that rate overrules it.

    Raises:
        ValueError: If either is not positive and finite.
    """

    kelvin: float = 300.0
    time_constant: float = 1e-6

    def __post_init__(self) -> None:
        if not (0 < self.kelvin < math.inf and 0 < self.time_constant < math.inf):
            raise ValueError(f"the temperature and the time constant must be positive: {self}")

    @property
    def joules_per_kT(self) -> float:
        """The thermal energy k_B·T, in joules."""
        return BOLTZMANN * self.kelvin

    def latency(self, computer: Computer) -> float:
        """The time that one trajectory takes on the device.

            latency = duration · μ kT / ℓ² · time_constant

        μ and kT are the means over the units. The length ℓ is 1, unless x is measured in a unit far
        from the device's own size.

        Args:
            computer: The computer whose clock is converted.

        Returns:
            The time in seconds. For a computer that takes signals, it is the time from a
                recording's end to the answer.

        Raises:
            ValueError: If the computer has kT = 0.
        """
        return period_seconds(computer, self) * computer.start.latency


def in_real_time(computer: Computer, units: Units) -> Units:
    """The units, with the time constant that a signal's sampling rate dictates, if it is known."""
    if (seconds := computer.start.real_duration(computer.schema.rate)) is None:
        return units
    return replace(units, time_constant=seconds / _time_constants(computer))


def period_seconds(computer: Computer, units: Units) -> float:
    """The clock's duration, in seconds."""
    return _time_constants(computer) * in_real_time(computer, units).time_constant


def _time_constants(computer: Computer) -> float:
    rate = float(np.mean(computer.physics.mobility)) * bath_kT(computer)
    return computer.clock.duration * rate / unit_length(computer) ** 2


def unit_length(computer: Computer) -> float:
    """The length ℓ that positions are divided by: 1, unless x is in a unit such as metres."""
    length = natural_scale(computer.physics, computer.units).length
    return 1.0 if 0.01 < length < 100 else length


def bath_kT(computer: Computer) -> float:
    check_computer(computer)
    if not (kT := mean_kT(computer.physics)) > 0:
        raise ValueError("a computer at kT = 0 has no parameters in units of kT")
    return kT


def export_csv(path: files.PathLike, computer: Computer, units: Units = Units()) -> int:
    """Write a parts list: every non-zero bond, and every unit's bias, J2, J4 and time constant.

    The columns are `kind`, `from`, `to`, `value_kT`, `value_SI` and `unit_SI`. Each energy is the
    coefficient of its term in the potential (Eq. 2), and each bond is listed once.

    Where a computer has them, there are rows for J3, each unit's `bath`, `injected_noise`, the
    `inertia_time` m·μ, a `reset` to equilibrium, and the `length` that positions are divided by. A
    stream has its `period` and `fade`: the share of the new input under `to`, at a time in seconds.
    One that takes signals has the length of a `sample` and of its `tail`, and each unit's `rest`. A
    custom potential has no rows for J2, J3 and J4.

    Args:
        path: The CSV file to write.
        computer: A computer with the paper's network.
        units: The temperature and the time constant. By default 300 K and 1 μs.

    Returns:
        The number of rows written, without the header.

    Raises:
        ValueError: If the computer has kT = 0, has a user's `energy` or `force`, or is a generator.
    """
    check_computer(computer)
    require_network(computer.physics, "a parts list")
    rows = list(_rows(computer, in_real_time(computer, units)))
    text = io.StringIO()
    csv.writer(text).writerows([("kind", "from", "to", "value_kT", "value_SI", "unit_SI"), *rows])
    files.write_text(path, text.getvalue())
    return len(rows)


def unit_names(computer: Computer) -> list[str]:
    schema, hidden = computer.schema, computer.units - computer.outputs
    outputs = schema.class_names or schema.target_names or range(computer.outputs)
    return [f"hidden:{i}" for i in range(hidden)] + [f"output:{name}" for name in outputs]


def bonds_of(params: Params) -> tuple[BondList, BondList]:
    """The ends and strength of each bond that is not zero: to an input, and between units."""
    fed, coupled = listed(params.input_couplings), listed(each_bond_once(params.couplings))
    return zip(*(a.tolist() for a in fed), strict=True), zip(
        *(a.tolist() for a in coupled), strict=True
    )


def _rows(computer: Computer, units: Units) -> Iterator[tuple[str, ...]]:
    kT, physics, names = bath_kT(computer), computer.physics, unit_names(computer)
    inputs = [
        f"input:{name}" for name in computer.schema.input_names or range(computer.schema.inputs)
    ]
    latency, length = period_seconds(computer, units), unit_length(computer)

    def each(values: object) -> Iterator[tuple[str, float]]:
        return zip(names, np.broadcast_to(np.asarray(values, float), len(names)), strict=True)

    def time(kind: str, name: str, seconds: float, end: str = "") -> tuple[str, ...]:
        return kind, name, end, "", f"{seconds:.9g}", "s"

    def energy(kind: str, start: str, end: str, value: float) -> tuple[str, ...]:
        return kind, start, end, f"{value / kT:.9g}", f"{value / kT * units.joules_per_kT:.9g}", "J"

    if length != 1:
        yield "length", "", f"{length:.9g}", "", "", ""
    for bonds, starts, size in zip(
        bonds_of(computer.params), (inputs, names), (length, length**2), strict=True
    ):
        yield from (energy("bond", starts[i], names[j], value * size) for (i, j), value in bonds)
    onsite = {} if physics.potential else {"j2": physics.j2, "j3": physics.j3, "j4": physics.j4}
    for kind, values in {
        "bias": computer.params.biases,
        **onsite,
        "bath": physics.kT if np.ndim(physics.kT) else None,
        "injected_noise": physics.injected_kT,
    }.items():
        if values is not None:
            size = length ** {"bias": 1, "j2": 2, "j3": 3, "j4": 4}.get(kind, 0)
            yield from (energy(kind, name, "", value * size) for name, value in each(values))
    mobility = np.asarray(physics.mobility, float)
    for name, seconds in each(units.time_constant * mobility.mean() / mobility):
        yield time("time_constant", name, seconds)
    if physics.mass is not None:
        for name, value in each(mobility * np.asarray(physics.mass) / computer.clock.duration):
            yield time("inertia_time", name, value * latency)
    for kind, to, periods in computer.start.settings():
        yield (
            (kind, "", to, "", "", "") if periods is None else time(kind, "", periods * latency, to)
        )
    if (rest := computer.start.positions()) is not None:
        yield from (("rest", name, f"{x / length:.9g}", "", "", "") for name, x in each(rest))

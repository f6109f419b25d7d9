"""A computer as a SPICE netlist: a behavioural model, not a transistor design.

A unit is a capacitor, whose voltage is x·√(kT/C), and a resistor, whose Johnson noise is the bath.
Forces are currents. With inertia, an inductor stands between the resistor and the capacitor.
"""

from collections.abc import Iterator
from urllib.parse import quote

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from thermojax import files
from thermojax.computers.computer import Computer, check_computer
from thermojax.computers.starts.base import Timeline
from thermojax.hardware.export import (
    Units,
    bath_kT,
    bonds_of,
    in_real_time,
    period_seconds,
    unit_length,
    unit_names,
)
from thermojax.physics.model.potential import require_network

FARADS = 1e-9  # the capacitance of a unit whose mobility is the mean


def export_spice(
    path: files.PathLike,
    computer: Computer,
    raw: ArrayLike,
    units: Units = Units(),  # noqa: B008
    *,
    noise: bool = True,
) -> None:
    """Write a netlist with a test bench. `ngspice -b FILE` prints `out_K = x` for each output.

    Each unit is a capacitor, with the voltage x·√(kT/C), and a resistor, whose Johnson noise is the
    bath. Forces are currents, and inertia is an inductor. It is a behavioural model of ideal active
    sources. Real ones would draw far more than `bill` says, and their noise would ruin the answers.

    Args:
        path: The file to write.
        computer: A computer with the paper's network and its polynomial on-site potential.
        raw: One raw example `(inputs,)`, or one recording. A stream classifier takes several,
            `(rows, inputs)`: it runs through the last of them unrecorded, and then prints its
            outputs after each in turn.
        units: The temperature, and the time constant RC. By default 300 K and 1 μs.
        noise: Whether to include the thermal noise, as by default.

    Raises:
        ValueError: If the computer has its own potential, energy or force, has kT = 0, or starts
            from equilibrium; or if it is given several examples and is no stream.
    """
    check_computer(computer)
    require_network(computer.physics, "a netlist")
    if computer.physics.potential is not None:
        raise ValueError("a netlist holds J2, J3 and J4, and cannot hold a custom potential")
    timeline = computer.start.timeline(computer._batch(raw).astype(float))
    circuit = _Circuit(computer, in_real_time(computer, units))
    parts = circuit.preamble(noise), circuit.network(), circuit.bench(timeline)
    files.write_text(path, "".join(f"{line}\n" for part in parts for line in part))


def _as_comment(name: str) -> str:
    """Percent-encoded, so that no character can end a comment or mean anything to SPICE."""
    return quote(name, safe=" _.,:/()=+-", errors="backslashreplace")


class _Circuit:
    def __init__(self, computer: Computer, units: Units) -> None:
        self.computer, self.units, self.kT = computer, units, bath_kT(computer)
        self.count = computer.units
        self.length, self.mobility = unit_length(computer), self._each(computer.physics.mobility)
        self.seconds = period_seconds(computer, units) / computer.clock.duration
        self.ohms, self.volts = (
            units.time_constant / FARADS,
            (units.joules_per_kT / FARADS) ** 0.5,
        )
        self.inertial = self._each(computer.physics.mass) > 0

    def _each(self, value: ArrayLike | None, power: int = 0) -> Float[np.ndarray, " units"]:
        """A constant for each unit; with a `power`, the coefficient of x to that power, in kT."""
        values = np.broadcast_to(np.asarray(0 if value is None else value, float), self.count)
        return values * self.length**power / self.kT if power else values

    def _feed(self, unit: int) -> str:
        return f"f{unit}" if self.inertial[unit] else f"x{unit}"

    def preamble(self, noise: bool) -> Iterator[str]:
        step, heat = self.computer.clock.dt * self.seconds, self.units.joules_per_kT
        yield f"thermojax: {self.count} units at {self.units.kelvin:g} K"
        yield "* A behavioural model, not a transistor design. Run it with: ngspice -b FILE"
        yield "* Real active sources would draw far more than the units, and drown them in noise."
        yield "* Unit i has the position V(xi)/v0. A force f, in kT, is the current f*v0/r."
        yield f".param r={self.ohms:.9g} v0={self.volts:.9g} nt={step:.9g} kt={heat:.9g}"
        yield ".options vntol=1e-12 abstol=1e-18 chgtol=1e-22 noinit"
        yield "\n* The resistor is a spring of 1/2 kT. The B source supplies the rest of the force."
        yield "* A unit's noise is that of a resistor at hot times the temperature."
        for inertial in np.unique(self.inertial):
            feed, ports, mass = ("f", "heavy f x", " l=0") if inertial else ("x", "unit x", "")
            yield f".subckt {ports} b=0 j2=1 j3=0 j4=1 hot=1 c={FARADS:g}{mass} x0=0"
            yield f"R1 {feed} 0 {{r}}"
            if inertial:
                yield "L1 f x {l} ic=0"
            yield "C1 x 0 {c} ic={x0*v0}"
            yield f"B1 {feed} 0 I=(b*v0 + V(x)*(2*j2 - 1 + V(x)/v0*(3*j3 + 4*j4*V(x)/v0)))/r"
            if noise:
                size = f"sqrt(2*hot*kt*c/{FARADS:g}/(r*nt))"
                yield f"I1 {feed} 0 dc 0 trnoise({{{size}}} {{nt}} 0 0)"
            yield ".ends"

    def network(self) -> Iterator[str]:
        physics, params = self.computer.physics, self.computer.params
        constants = {
            "b": self._each(params.biases, 1),
            "j2": self._each(physics.j2, 2),
            "j3": self._each(physics.j3, 3),
            "j4": self._each(physics.j4, 4),
            "hot": self._each(physics.noise_kT) / self.kT,
            "c": FARADS * self.mobility.mean() / self.mobility,
        }
        if (rest := self.computer.start.positions()) is not None:
            constants["x0"] = self._each(rest) / self.length
        # L/R is the time m·μ that a velocity takes to die away.
        henries = self._each(physics.mass) * self.mobility * self.seconds * self.ohms
        yield "\n* Units"
        for i, name in enumerate(unit_names(self.computer)):
            settings = " ".join(f"{key}={values[i]:.9g}" for key, values in constants.items())
            yield f"* {_as_comment(name)}"
            if self.inertial[i]:
                yield f"X{i} f{i} x{i} heavy {settings} l={henries[i]:.9g}"
            else:
                yield f"X{i} x{i} unit {settings}"
        fed, coupled = bonds_of(params)
        yield "\n* Couplings: a transconductance of J/r each way"
        for (i, j), strength in coupled:
            siemens = strength * self.length**2 / self.kT / self.ohms
            yield f"G{i}_{j} {self._feed(i)} 0 x{j} 0 {siemens:.9g}"
            yield f"G{j}_{i} {self._feed(j)} 0 x{i} 0 {siemens:.9g}"
        yield "\n* Input couplings"
        for (a, i), strength in fed:
            siemens = strength * self.length / self.kT / self.ohms
            yield f"Gu{a}_{i} {self._feed(i)} 0 u{a} 0 {siemens:.9g}"

    def bench(self, timeline: Timeline) -> Iterator[str]:
        computer, clock = self.computer, self.computer.clock
        period, step = clock.duration * self.seconds, clock.dt * self.seconds
        times, levels = timeline.times * period, timeline.levels * self.volts
        yield "\n* Test bench: the preprocessed inputs, times v0"
        for a, name in enumerate(computer.schema.input_names or [""] * levels.shape[1]):
            if name:
                yield f"* input:{_as_comment(name)}"
            yield f"V{a} u{a} 0 {_waveform(times, levels[:, a])}"
        outputs = [f"v(x{i})" for i in range(self.count - computer.outputs, self.count)]
        yield f"\n.tran {step:.12g} {timeline.readings[-1] * period:.12g} 0 {step:.12g} uic"
        yield from (".control", *(f"save {output}" for output in outputs), "run", "linearize")
        for number, periods in enumerate(timeline.readings, 1):
            yield f"echo answer {number}"
            for k, output in enumerate(outputs):
                reading = f"{output}[{periods * clock.steps}]"
                yield f"let out_{k} = {reading} * {self.length / self.volts:.9g}"
                yield f"print out_{k}"
        yield from ("quit", ".endc", ".end")


def _waveform(times: Float[np.ndarray, " times"], levels: Float[np.ndarray, " times"]) -> str:
    if np.ptp(levels) == 0:
        return f"dc {levels[0]:.9g}"
    points = (f"\n+ {time:.12g} {level:.9g}" for time, level in zip(times, levels, strict=True))
    return f"pwl({''.join(points)})"

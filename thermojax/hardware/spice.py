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
from thermojax.computer import Computer, check_computer
from thermojax.hardware.export import (
    Units,
    bath_kT,
    bonds_of,
    in_real_time,
    period_seconds,
    unit_length,
    unit_names,
)

FARADS = 1e-9  # of a unit of the mean mobility


def export_spice(
    path: files.PathLike,
    computer: Computer,
    raw: ArrayLike,
    units: Units = Units(),  # noqa: B008
    *,
    noise: bool = True,
) -> None:
    """Write a netlist with a test bench. `ngspice -b FILE` prints `out_K = x` for each output.

    It is a behavioural model of ideal active sources. Real ones would draw far more than `bill`
    says, and their noise would ruin the answers.

    Args:
        path: The file to write.
        computer: Any computer whose on-site potential is the polynomial.
        raw: One raw input or recording. A stream classifier takes several: it runs through the
            last of them unrecorded, and then prints its outputs after each in turn.
        units: The temperature, and the time constant RC.
        noise: False leaves the thermal noise out.
    """
    check_computer(computer)
    computer.start.require("zero", "stream", "listening", by="a netlist")
    if computer.physics.potential is not None:
        raise ValueError("a netlist holds J2, J3 and J4, and cannot hold a custom potential")
    inputs = computer._batch(raw).astype(float)
    if not len(inputs) or (len(inputs) > 1 and not computer.fade):
        raise ValueError(f"a test bench takes one input, or a stream's several, not {len(inputs)}")
    circuit = _Circuit(computer, in_real_time(computer, units))
    parts = circuit.preamble(noise), circuit.network(), circuit.bench(inputs)
    files.write_text(path, "".join(f"{line}\n" for part in parts for line in part))


def _as_comment(name: str) -> str:
    """Percent-encoded, so that no character can end a comment or mean anything to SPICE."""
    return quote(name, safe=" _.,:/()=+-", errors="backslashreplace")


class _Circuit:
    def __init__(self, computer: Computer, units: Units) -> None:
        self.computer, self.units, self.kT = computer, units, bath_kT(computer)
        self.count = len(computer.params.biases)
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
        if start := self.computer.listening:
            constants["x0"] = self._each(start.rest) / self.length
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

    def bench(self, inputs: Float[np.ndarray, "rows ... inputs"]) -> Iterator[str]:
        computer, clock = self.computer, self.computer.clock
        period, step, warm_up = (
            clock.duration * self.seconds,
            clock.dt * self.seconds,
            bool(computer.fade),
        )
        periods, waveform = 1, self._waveform
        if start := computer.listening:  # with the silence before and after that a run has
            heard = inputs[0, ~np.isnan(inputs[0, :, 0])]
            periods, waveform = -(-(len(heard) + start.tail) // start.period), self._recording
            before = periods * start.period + 1 - len(heard) - start.tail
            levels = np.pad(heard, ((before, start.tail), (0, 0))) * self.volts
        else:
            levels = inputs * self.volts
        yield "\n* Test bench: the preprocessed inputs, times v0"
        for a, name in enumerate(computer.schema.input_names or [""] * levels.shape[1]):
            if name:
                yield f"* input:{_as_comment(name)}"
            yield f"V{a} u{a} 0 {waveform(levels[:, a], period)}"
        outputs = [f"v(x{i})" for i in range(self.count - computer.outputs, self.count)]
        end = (len(inputs) + warm_up) * periods * period
        yield f"\n.tran {step:.12g} {end:.12g} 0 {step:.12g} uic"
        yield from (".control", *(f"save {output}" for output in outputs), "run", "linearize")
        for row in range(len(inputs)):
            if warm_up:
                yield f"echo answer {row + 1}"
            for k, output in enumerate(outputs):
                moment = (row + 1 + warm_up) * periods * clock.steps
                yield f"let out_{k} = {output}[{moment}] * {self.length / self.volts:.9g}"
                yield f"print out_{k}"
        yield from ("quit", ".endc", ".end")

    def _recording(self, levels: Float[np.ndarray, " rows"], period: float) -> str:
        assert self.computer.listening is not None
        sample = period / self.computer.listening.period
        points = (f"\n+ {i * sample:.12g} {level:.9g}" for i, level in enumerate(levels))
        return f"pwl({''.join(points)})"

    def _waveform(self, levels: Float[np.ndarray, " rows"], period: float) -> str:
        if not self.computer.fade or np.ptp(levels) == 0:
            return f"dc {levels[0]:.9g}"
        points = [(0.0, levels[-1])]
        for row, (old, new) in enumerate(zip(np.roll(levels, 1), levels, strict=True)):
            for fraction, share in self.computer.fade[bool(row) :]:
                time = max(row + 1 + fraction, points[-1][0] + 1e-6)  # SPICE has no sheer jumps
                points.append((time, old + share * (new - old)))
        return f"pwl({' '.join(f'{time * period:.12g} {level:.9g}' for time, level in points)})"

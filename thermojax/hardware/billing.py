"""An ideal device's bill for one answer: the units, their reset, the inputs and the reading."""

import textwrap
from dataclasses import asdict, dataclass
from typing import NamedTuple

from numpy.typing import ArrayLike

from thermojax.computers.accounting import account
from thermojax.computers.computer import Computer
from thermojax.computers.generator import Generator
from thermojax.data.dataset import Dataset
from thermojax.files import Json
from thermojax.hardware.budget import BOLTZMANN, input_work
from thermojax.plumbing import progress
from thermojax.plumbing.shapes import Key

LEFT_OUT = (
    "making the couplings and biases, which are taken as built in; the standing power of any "
    "source, amplifier, clock or injected noise, which in a circuit of transistors would be "
    "millions of times this bill or more; and whatever prepares the inputs digitally"
)


@dataclass(frozen=True)
class Assumptions:
    """What a `bill` takes for granted. The defaults are for ideal, passive hardware.

    Attributes:
        reset_precision: A reset squeezes each unit to this share of its thermal width.
        input_kT: Presenting an input u costs this × |u|. The paper's rule is 1. It is no floor:
            smaller inputs with larger couplings make the same computer.
        fan_out: Whether it is paid again for each unit that the input is coupled to.
        read_bits: Of each output's reading. A capacitor whose own thermal noise is no more than
            the rounding error takes 12·4^bits kT to charge.
        read_joules: The energy of one reading by a real converter, in place of that floor.
        kelvin: The temperature, to convert joules.
    """

    reset_precision: float = 0.1
    input_kT: float = 1.0
    fan_out: bool = True
    read_bits: int = 6
    read_joules: float | None = None
    kelvin: float = 300.0

    def __post_init__(self) -> None:
        for name, value, low, high in (
            ("reset_precision", self.reset_precision, 1e-30, 1),
            ("input_kT", self.input_kT, 0, 1e30),
            ("read_bits", self.read_bits, 1, 32),
            ("read_joules", self.read_joules or 0, 0, 1e30),
            ("kelvin", self.kelvin, 1e-30, 1e30),
        ):
            if not low <= value <= high:
                raise ValueError(f"{name} must be between {low:g} and {high:g}, not {value}")


class Bill(NamedTuple):
    """The energy of one trajectory, in kT. Print it to see how each item was found.

    Attributes:
        units: The measured work on the units.
        reset: Bringing them back to x = 0 or to rest, if the computer needs it.
        inputs: Driving the inputs.
        reading: Reading the outputs.
        total: The sum of those four.
        efficiency: For a stream at one temperature, the share of `units` that no computer could
            save, if it moved its units as far in that time: see `thermojax.speed_limit`.
        notes: For each item, in words, what it counts; and what the bill `leaves_out`.
        assumptions: Those that were made.
    """

    units: float
    reset: float
    inputs: float
    reading: float
    total: float
    efficiency: float | None
    notes: dict[str, str]
    assumptions: Assumptions

    def to_json(self) -> Json:
        """Plain JSON values."""
        return self._asdict() | {"assumptions": asdict(self.assumptions)}

    def __str__(self) -> str:
        figures = {name: f"{getattr(self, name):,.0f} kT" for name in self._fields[:5]}
        if self.efficiency is not None:
            figures["efficiency"] = f"{self.efficiency:.0%}"
        heads = {
            name: f"{name.replace('_', ' '):<11}{figures.get(name, ''):>16}   "
            for name in self.notes
        }
        return "\n".join(
            textwrap.fill(self.notes[name], 100, initial_indent=head, subsequent_indent=" " * 30)
            for name, head in heads.items()
        )


def bill(
    key: Key,
    computer: Computer | Generator,
    data: Dataset | ArrayLike | None = None,
    assumptions: Assumptions = Assumptions(),
) -> Bill:
    """Run a computer on typical `data`, and itemise the energy of one answer.

    The data are a `Dataset` or raw rows. A stream takes them shuffled, and runs twice. A generator
    takes none.
    """
    with progress.waiting("measuring the work"):
        work, counted, efficiency, start, units, read, feeds = account(computer, key, data)
    given, notes = assumptions, {"units": f"measured: {counted}"}
    driven = sum(input_work(feed, given.fan_out) for feed in feeds)

    joule = 1 / (BOLTZMANN * given.kelvin)
    reading = 12 * 4.0**given.read_bits if given.read_joules is None else given.read_joules * joule
    reset = start.reset_work(units, given.reset_precision)
    items = work, reset, given.input_kT * driven, read * reading
    notes["reset"] = (
        f"squeezing {units:,} units, slowly, to {given.reset_precision:g} of their thermal width"
        if reset
        else "none"
    )
    paid = "for each unit that it feeds" if given.fan_out else "once"
    rule = f"{given.input_kT:g} kT times the size of each {start.input_name}, paid {paid}"
    notes["inputs"] = f"{rule}: the paper's convention, not a floor"
    notes["reading"] = f"{read:,} outputs, " + (
        f"each to {given.read_bits} bits, at the floor that thermal noise sets: 12 x 4^bits kT"
        if given.read_joules is None
        else f"at {given.read_joules:g} J each"
    )
    notes["total"] = f"{sum(items) / joule:.3g} J at {given.kelvin:g} K"
    if efficiency is not None:
        notes["efficiency"] = (
            "the share of the work on the units that their speed makes unavoidable"
        )
    return Bill(*items, sum(items), efficiency, notes | {"leaves_out": LEFT_OUT}, given)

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
    """The assumptions of a `bill` (energy breakdown). The defaults are for ideal, passive hardware.

    Attributes:
        reset_precision: A reset compresses each unit to this fraction of its thermal width, at a
            quasistatic cost of ln(1/`reset_precision`) kT. By default 0.1.
        input_kT: Presenting an input u costs this × |u|, in kT. The default is the paper's rule, 1.
            It is no lower bound: smaller inputs with larger couplings make the same computer.
        fan_out: Whether that is paid again for each unit that the input is coupled to. By default
            it is.
        read_bits: The resolution of each output's reading, from 1 to 32, by default 6. A capacitor
            whose thermal noise is no more than the rounding error takes 12·4^bits kT to charge.
        read_joules: The energy of one reading by a real analogue-to-digital converter, in joules,
            in place of that thermal limit. By default None.
        kelvin: The temperature, to convert between joules and kT. By default 300.

    Raises:
        ValueError: If a value is out of its range.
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
    """The energy breakdown of one trajectory, in kT. Print it to see how each item was found.

    Attributes:
        units: The mean work done on the units, measured by simulation.
        reset: The least work to bring them back to x = 0 or to rest. It is zero for a stream, and
            for a start from equilibrium.
        inputs: The cost of driving the inputs.
        reading: The cost of reading the outputs.
        total: The sum of those four.
        efficiency: For a stream at one temperature, the share of `units` that no computer could
            save, if it moved its units as far in that time: the thermodynamic speed limit over the
            measured work. Otherwise None.
        notes: For each item, in words, what it counts; and under `"leaves_out"`, what none does.
        assumptions: The `Assumptions` that were made.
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
        """The bill as plain JSON values.

        Returns:
            A dictionary with a key for each field, in which `assumptions` is a dictionary too.
        """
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
    """Run a computer on typical data, and give the energy breakdown (bill) of one answer.

        total = ⟨W⟩ + N ln(1/ε) + c Σ_a n_a ⟨|u_a|⟩ + 12·4^bits·outputs

    All terms are in kT. W is the measured work on the N units. The second term is the reset, if
    there is one, with ε the `reset_precision`. In the third, c is `input_kT`, and n_a is the number
    of units that input a drives, or 1 without `fan_out`. The last is the reading, unless
    `read_joules` replaces it. The standing power of sources, amplifiers and clocks is left out.

    Args:
        key: The source of all noise.
        computer: A `Computer`, or a `Generator`, whose work is averaged over 200 pictures.
        data: A `Dataset`, or raw examples such as `(B, inputs)`. A stream takes them shuffled, and
            runs twice. A generator takes None, the default.
        assumptions: The costs of the reset, the inputs and the reading. By default those of ideal,
            passive hardware.

    Returns:
        A `Bill` for one trajectory, in kT.

    Raises:
        ValueError: If a computer has kT = 0 or is given no rows, a stream has fewer than two rows,
            or a generator is given data.
        TypeError: If `computer` is neither a `Computer` nor a `Generator`.
        DivergenceError: If a trajectory blows up.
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

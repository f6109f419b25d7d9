"""What a data set's inputs and outputs mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from thermojax.data import columns as encoding
from thermojax.data.columns import Column

MNIST_SHAPE = (28, 28)


class Unlabelled(ValueError):
    """Labels were asked for, and the data have none."""


@dataclass(frozen=True)
class Schema:
    """What inputs and outputs mean. A computer keeps it, to read later files as it read its first.

    Only `inputs` is required. The other fields are None or False by default.

    Attributes:
        inputs: The number of inputs, or for signals the number of channels.
        class_names: The label of each output, or None for regression or unlabelled data.
        image_shape: The shape of one example, if the inputs are pixels.
        input_names: A name for each input, if the table had a header.
        target_names: The target columns' headers, if they had any.
        target_columns: The targets' positions among a table's used columns, from 0.
        columns: A `Column` for each of a table's other columns, which says how it becomes inputs.
        framing: How a picture file becomes inputs: `"resize"`, or framed as an MNIST `"digit"`.
            None is `"digit"` for 28 × 28 pixels.
        own_scale: Whether the pixels are in units of their own, not 0 to 255, and never rescaled.
        signal: Whether each input is a channel that changes with time.
        rate: A signal's sampling rate in Hz, if that is known.
    """

    inputs: int
    class_names: tuple[str, ...] | None = None
    image_shape: tuple[int, ...] | None = None
    input_names: tuple[str, ...] | None = None
    target_names: tuple[str, ...] | None = None
    target_columns: tuple[int, ...] | None = None
    columns: tuple[Column, ...] | None = None
    framing: str | None = None
    own_scale: bool = False
    signal: bool = False
    rate: float | None = None

    def check_takes(self, data: "Schema", name: str) -> None:
        """Check that a computer with this schema can take some data.

        Args:
            data: The schema of the data.
            name: What to call the data in an error message.

        Raises:
            ValueError: If only one of the two has signals, or their numbers of inputs or their
                sampling rates differ.
        """
        if self.signal != data.signal:
            wanted, found = ("signals", "none") if self.signal else ("no signals", "some")
            raise ValueError(f"the computer takes {wanted}, but {name} holds {found}")
        if self.inputs != data.inputs:
            what = "channels" if self.signal else "inputs"
            raise ValueError(f"the computer has {self.inputs} {what}, but {name} has {data.inputs}")
        if self.rate and data.rate and self.rate != data.rate:
            raise ValueError(
                f"the computer listens at {self.rate:g} Hz, but {name} is at {data.rate:g} Hz: "
                "read files with thermojax.data.load(..., like=computer.schema)"
            )

    def describe(self) -> str:
        """A short report of how the data became inputs.

        Returns:
            Text that gives the signals' channels and rate, the pictures' size and framing, or the
                encoding of a table's columns.
        """
        if self.signal:
            rate = f", resampled to {self.rate:g} Hz" if self.rate else ""
            return f"Signals with {self.inputs} channel{'s' * (self.inputs > 1)}{rate}"
        if self.image_shape:
            how = "framed as MNIST's digits are" if self.framing == "digit" else "resized"
            return f"Pictures of {' × '.join(map(str, self.image_shape))}; picture files are {how}"
        return "\n".join(encoding.describe(self.columns or ())) or f"{self.inputs} numbers a row"


class Wishes(NamedTuple):
    """The options of `thermojax.data.load` that concern a table."""

    labels: Sequence[str] = ()
    ignore: Sequence[str] = ()
    keep: Sequence[str] = ()
    regression: bool = False
    like: Schema | None = None
    labelled: bool = True
    header: bool | None = None
    encoding: str | None = None
    decimal: str | None = None


def input_name(schema: Schema, index: int) -> str:
    names = encoding.input_names(schema.columns) or schema.input_names
    return names[index] if names else f"input {index + 1}"

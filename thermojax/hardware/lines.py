"""Production lines (models of process variation), described in a small file."""

import json
import tomllib
from dataclasses import fields
from pathlib import Path

from thermojax.files import PathLike
from thermojax.hardware.device import Imperfections

# These modest imperfections are illustrative, not measurements of any real process.
REFERENCE = Imperfections(
    bits=6,
    coupling_scatter=0.05,
    bias_scatter=0.05,
    j2_scatter=0.05,
    j4_scatter=0.05,
    mobility_scatter=0.05,
    readout_noise=0.1,
    broken_bonds=0.005,
)


def load_line(source: PathLike) -> Imperfections:
    """Read a production line: the process variation and non-idealities of a family of chips.

    Args:
        source: A TOML or JSON file that gives some of the fields of `Imperfections`, such as
            `bits = 6`. Or `"reference"`, an illustrative line: 6 bits; 5% scatter in couplings,
            biases, J2, J4 and mobility; read-out noise of 0.1; and 0.5% of bonds broken.

    Returns:
        The `Imperfections`. Whatever the file does not name is perfect.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is malformed or empty, or has an unknown field or a bad value.

    >>> load_line("reference").bits
    6
    """
    if source == "reference":
        return REFERENCE
    path, names = Path(source), [each.name for each in fields(Imperfections)]
    if not path.is_file():
        raise FileNotFoundError(f"{path} is neither a production line's file nor 'reference'")
    try:
        text = path.read_text("utf-8-sig")
        is_json = text.lstrip().startswith("{")
        given = json.loads(text, object_pairs_hook=_once_each) if is_json else tomllib.loads(text)
        if not given:
            raise ValueError("it names no flaw")
        for name, value in given.items():
            if name not in names:
                raise ValueError(f"unknown flaw {name!r}: choose from {', '.join(names)}")
            numbers = value if name == "coupling_range" and isinstance(value, list) else [value]
            if value is not None and any(type(each) not in (int, float) for each in numbers):
                raise ValueError(f"{name} must be a number, such as 0.05 for 5%, not {value!r}")
            if value is not None and name != "bits":
                given[name] = tuple(map(float, value)) if value is numbers else float(value)
        return Imperfections(**given)
    except ValueError as error:
        raise ValueError(f"{path} is not a production line: {error}") from error


def _once_each(pairs: list[tuple[str, object]]) -> dict[str, object]:
    names = [name for name, _ in pairs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"it gives {twice[0]} twice")
    return dict(pairs)

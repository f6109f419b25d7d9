"""A table in memory, whatever it was read from."""

import re
import unicodedata
import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from thermojax.data.tables import numerals

_NO_WORD = re.compile(r"NA|(?i:nan|#?n/a|null|<na>)")


def fold(name: str) -> str:
    """A name with its case, spacing and character width normalised, for comparison."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@dataclass(frozen=True)
class Table:
    """Columns, with the means to say where a cell is.

    Attributes:
        source: What to call it in a message.
        names: The header, if it has one.
        columns: Each is floats with NaN for a gap, or else categorical text.
        rows: The number of each row in its file.
        point: The decimal mark that the floats were written with, if they were text.
        nominal: The columns that their source declares to be categories.
        label: The column that the format takes for the label, if nothing else says.
        typed: Whether its source marks what is missing, so that the text "NA" is a word.
    """

    source: str
    names: list[str] | None
    columns: list[pd.Series]
    rows: pd.Index
    point: str | None = None
    nominal: frozenset[int] = frozenset()
    label: int | None = None
    typed: bool = False

    @cached_property
    def places(self) -> dict[str, list[int]]:
        """The columns of each folded name."""
        found: dict[str, list[int]] = {}
        for i, name in enumerate(self.names or ()):
            found.setdefault(fold(name), []).append(i)
        return found

    def is_missing(self, cell: str) -> bool:
        """Whether a cell among categories or labels is a gap."""
        return cell in ("", "?") or (not self.typed and bool(_NO_WORD.fullmatch(cell)))

    def title(self, column: int) -> str:
        named = self.names and self.names[column]
        return f"column {column + 1}" + (f" ({named!r})" if named else "")

    def error(self, column: int, where: np.ndarray, problem: str) -> ValueError:
        """An error about the first row of `column` at which `where` is true."""
        row = self.rows[np.argmax(where)]
        return ValueError(f"{self.source}, row {row}, {self.title(column)}: {problem}")

    def warn(self, column: int, remark: str) -> None:
        warnings.warn(f"{self.source}: {self.title(column)} {remark}", stacklevel=2)

    def floats(self, column: int) -> np.ndarray | None:
        """The column, if it came as numbers."""
        series = self.columns[column]
        return series.to_numpy() if series.dtype == float else None

    def cells(self, column: int) -> tuple[list[str], np.ndarray]:
        """The different cells as text, and for each row the index of its own."""
        series = self.columns[column]
        series = as_text(series) if series.dtype == float else series
        return series.cat.categories.tolist(), series.cat.codes.to_numpy()

    def sample(self, column: int) -> list[str]:
        """The text of up to 2,000 cells that are no gaps, from all over the column."""
        cells, codes = self.cells(column)
        codes = codes[~np.array([numerals.is_gap(cell) for cell in cells])[codes]]
        return [cells[code] for code in codes[:: len(codes) // 2000 + 1]]

    def without(self, unwanted: np.ndarray) -> "Table":
        """The table less the rows at which `unwanted` is true."""
        if not unwanted.any():
            return self
        kept = [series[~unwanted] for series in self.columns]
        kept = [s if s.dtype == float else s.cat.remove_unused_categories() for s in kept]
        return replace(self, columns=kept, rows=self.rows[~unwanted])


def as_text(series: pd.Series) -> pd.Series:
    """Any column as categorical text, trimmed, with "" for what is missing."""
    try:
        codes, distinct = pd.factorize(series)
    except TypeError:  # cells that are lists or dictionaries
        codes, distinct = pd.factorize(series.map(str))
    texts = [_text(value) for value in distinct.tolist()] + [""] * bool((codes < 0).any())
    merged, cells = pd.factorize(np.array(texts, object))
    return pd.Series(pd.Categorical.from_codes(merged[codes], cells))


def _text(value: object) -> str:
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return unicodedata.normalize("NFC", text.strip())

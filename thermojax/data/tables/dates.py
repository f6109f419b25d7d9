"""Dates and times, as days since 1970."""

import re
import warnings

import numpy as np
import pandas as pd

from thermojax.data.columns import Values
from thermojax.data.tables.numerals import is_gap
from thermojax.data.tables.table import Table

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_LAST = r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)"
_DATE = re.compile(
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|{_YEAR_LAST}|(1[7-9]|2[01])\d\d-(0[1-9]|1[0-2])"
    rf"|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([ T,]+\d\d?:\d\d.*)?",
    re.IGNORECASE,
)


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def find_day_first(table: Table, column: int) -> bool:
    """Whether the day comes before the month. If no date shows it, a warning says the guess."""
    found = [match for cell in table.cells(column)[0] if (match := re.match(_YEAR_LAST, cell))]
    if not found or any(int(match[2]) > 12 for match in found):
        return False
    if any(int(match[1]) > 12 for match in found):
        return True
    day_first = "/" not in found[0][0]
    order = "day" if day_first else "month"
    table.warn(
        column, f"has dates such as {found[0][0]}, read {order} first: year-month-day is sure"
    )
    return day_first


def days(table: Table, column: int, day_first: bool) -> Values:
    """The column's dates as days since 1970, in local time: any time zone is dropped."""
    cells, codes = table.cells(column)
    text = pd.Series(cells, dtype=object).where([is_date(cell) for cell in cells], "")
    text = text.str.replace(r"(?<=:\d\d)(\.\d+)?\s*(Z|UTC|[+-]\d\d:?\d\d)$", "", regex=True)
    parts = text.str.extract(f"^{_YEAR_LAST}(.*)")
    day, month = (parts[0], parts[1]) if day_first else (parts[1], parts[0])
    year = parts[2].map(
        lambda y: y if len(y) == 4 else ("20" if y < "69" else "19") + y, na_action="ignore"
    )
    if (year_last := year.notna()).any():
        text[year_last] = (year + "-" + month + "-" + day + parts[3])[year_last]
    moments = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    result = np.array(_since_1970(moments))
    if (rest := (moments.isna() & (text != "") & ~(month.astype(float) > 12)).to_numpy()).any():
        with warnings.catch_warnings(action="ignore"):
            result[rest] = _since_1970(
                pd.to_datetime(text[rest], format="mixed", errors="coerce", utc=True)
            )
    for index in np.flatnonzero(np.isnan(result)):
        if not is_gap(cells[index]):
            order = f", read {'day' if day_first else 'month'} first" if year_last[index] else ""
            raise table.error(column, codes == index, f"{cells[index]!r} is not a date{order}")
    return result[codes]


def _since_1970(moments: pd.Series) -> np.ndarray:
    return (
        (moments - pd.Timestamp(0, tz="UTC").as_unit("s")) / pd.Timedelta(days=1).as_unit("s")
    ).to_numpy(float)

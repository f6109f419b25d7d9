"""Numbers as people type them: decimal commas, thousands marks, typographic minus signs."""

import math
import re
import unicodedata
from collections.abc import Iterable

_PLAIN = r"[+-]?(\d+{0}?\d*|{0}\d+)([eE][+-]?\d+)?"
_GROUPED = r"[+-]?[1-9]\d{{0,2}}([{1} '’]\d{{3}})+({0}\d*)?"
_FORMS = {
    point: re.compile(f"{_PLAIN}|{_GROUPED}".format(re.escape(point), other))
    for point, other in ((".", ","), (",", "."))
}
USUAL_GAPS = ("", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "null", "NULL", "None", "?", "-", ".")
_GAPS = {*map(str.lower, USUAL_GAPS), "<na>", "nat", "--", "—", "–", "missing", "\\n"}
_WORDS = {"true": 1.0, "false": 0.0}
_WORDS |= dict.fromkeys(("inf", "-inf", "+inf", "infinity", "-infinity"), math.inf)


def parse(cell: str, point: str) -> float | None:
    """The cell's value if `point` is the decimal mark, or None if it is no number that way."""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-")
    if not _FORMS[point].fullmatch(text):
        return _WORDS.get(text.lower())
    return float(re.sub(rf"[^\deE+\-{point}]", "", text).replace(",", "."))


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def bare(cell: str) -> str:
    """The cell without a currency or percent sign."""
    return re.sub(r"^([-−]?)[$€£¥₹]\s*|\s*[$€£¥₹%]$", r"\1", cell)


def amount(cell: str, point: str) -> float | None:
    """Like `parse`, for a cell that may also be money or a percentage."""
    if (value := parse(cell, point)) is None and (value := parse(bare(cell), point)) is not None:
        return value / 100 if cell.endswith("%") else value
    return value


def is_amount(cell: str) -> bool:
    return is_number(cell) or is_number(bare(cell))


def is_gap(cell: str) -> bool:
    """Whether the cell stands for a missing number."""
    return cell.lower() in _GAPS


def sure_mark(cell: str) -> str | None:
    """The decimal mark that the cell shows, if it is a number under only one."""
    if "." not in cell and "," not in cell:
        return None
    point, comma = parse(cell, "."), parse(cell, ",")
    return None if (point is None) == (comma is None) else "." if comma is None else ","


def are_plain(cells: Iterable[str], point: str | None) -> bool:
    """Whether all are gaps or numbers that any parser reads: whole ones, if there is no `point`."""
    form = _PLAIN.format(re.escape(point)) if point else r"-?(0|[1-9]\d*)"
    return all(cell in USUAL_GAPS or re.fullmatch(form, cell, re.ASCII) for cell in cells)

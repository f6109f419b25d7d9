"""Numbers as people type them: decimal commas, thousands marks, typographic minus signs."""

import re
import unicodedata

_PLAIN = r"[+-]?(\d+{0}?\d*|{0}\d+)([eE][+-]?\d+)?"
_GROUPED = r"[+-]?[1-9]\d{{0,2}}([{1} '’]\d{{3}})+({0}\d*)?"
_FORMS = {
    point: re.compile(f"{_PLAIN}|{_GROUPED}".format(re.escape(point), other))
    for point, other in ((".", ","), (",", "."))
}
_GAPS = {"", "nan", "na", "n/a", "#n/a", "null", "?", "-", "inf", "-inf", "+inf", "infinity"}
_TRUTH = {"true": 1.0, "false": 0.0}


def parse(cell: str, point: str) -> float | None:
    """The cell's value if `point` is the decimal mark, or None if it is no number that way."""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-")
    if not _FORMS[point].fullmatch(text):
        return _TRUTH.get(text.lower())
    return float(re.sub(rf"[^\deE+\-{point}]", "", text).replace(",", "."))


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_gap(cell: str) -> bool:
    """Whether the cell stands for a missing or infinite value."""
    return cell.lower() in _GAPS


def decimal_mark(cell: str) -> str | None:
    """The one mark under which the cell is a number; "?" if it reads differently under each."""
    point, comma = parse(cell, "."), parse(cell, ",")
    if point == comma:
        return None
    return "." if comma is None else "," if point is None else "?"

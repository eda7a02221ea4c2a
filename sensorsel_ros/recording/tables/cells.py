"""Numbers as people and spreadsheets write them."""

import re
from math import nan
from unicodedata import normalize

EMPTY = frozenset(
    ("", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "na", "n/a", "#n/a", "nan", "null", "none")
)

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([.,])\d{3})(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_SPACED = re.compile(r"(?<=\d)[\s'\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))")


class Numbers:
    """Reads the numbers of one file, and notes which mark it uses for decimals."""

    def __init__(self) -> None:
        self._certain: set[str] = set()
        self._doubtful: dict[str, str] = {}

    def plain(self, cell: str) -> str:
        """Return a cell with a decimal point and no separators of thousands."""
        if not cell.isascii() or " " in cell or "'" in cell:
            cell = normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
            cell = _SPACED.sub("", cell).lstrip("'")
        mark = "," if "," in cell else "." if "." in cell else ""
        if mark and (grouped := _GROUPED.fullmatch(cell)):
            if not grouped[2] and cell.count(mark) == 1:
                self._doubtful.setdefault(mark, cell)
                return cell.replace(",", ".")
            cell, mark = cell.replace(grouped[1], ""), "," if grouped[1] == "." else "."
        self._certain.add(mark)
        return cell.replace(",", ".")

    def value(self, cell: str) -> float:
        """Return a number, or NaN for an empty cell. Raises ValueError for anything else."""
        return nan if cell.lower() in EMPTY else float(self.plain(cell))

    def ambiguous(self) -> str | None:
        """Return a cell such as 1,234 if the file's other numbers use the other decimal mark."""
        for mark, other in (",.", ".,"):
            if mark in self._doubtful and other in self._certain and mark not in self._certain:
                return self._doubtful[mark]
        return None

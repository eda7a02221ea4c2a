"""Parse numbers as people and spreadsheets write them, with either decimal mark."""

import re
from math import nan
from unicodedata import normalize

EMPTY = frozenset(
    ("", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "na", "n/a", "#n/a", "nan", "null", "none")
)

# As in 1,234,567.8. Group 1 is the separator of thousands, and group 2 any decimal mark.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([.,])\d{3})(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
# The separator of thousands in 1 234 or 1'234.
_SPACED = re.compile(r"(?<=\d)[\s'\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))")


class Numbers:
    """Reads the numbers of one file, and notes which mark it uses for decimals."""

    def __init__(self) -> None:
        self._decimal_marks: set[str] = set()  # that some cell clearly uses
        self._ambiguous_cells: dict[str, str] = {}  # the first like 1,234, by its mark

    def plain(self, cell: str) -> str:
        """Return a cell with a decimal point and no separators of thousands."""
        if not cell.isascii() or " " in cell or "'" in cell:
            cell = normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
            cell = _SPACED.sub("", cell).lstrip("'")
        if "," in cell:
            mark = ","
        elif "." in cell:
            mark = "."
        else:
            mark = ""
        if mark and (grouped := _GROUPED.fullmatch(cell)):
            separator, decimal_mark = grouped.groups()
            if not decimal_mark and cell.count(mark) == 1:  # 1,234 is read as 1.234 for now.
                self._ambiguous_cells.setdefault(mark, cell)
                return cell.replace(",", ".")
            cell = cell.replace(separator, "")
            mark = "," if separator == "." else "."
        self._decimal_marks.add(mark)
        return cell.replace(",", ".")

    def value(self, cell: str) -> float:
        """Return a number, or NaN for an empty cell. Raises ValueError for anything else."""
        return nan if cell.lower() in EMPTY else float(self.plain(cell))

    def ambiguous(self) -> str | None:
        """Return a cell such as 1,234 if the file's other numbers use the other decimal mark."""
        for mark, other_mark in ((",", "."), (".", ",")):
            uses_only_other = other_mark in self._decimal_marks and mark not in self._decimal_marks
            if mark in self._ambiguous_cells and uses_only_other:
                return self._ambiguous_cells[mark]
        return None

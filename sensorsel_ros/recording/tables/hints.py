"""The user's flags for a table: which column holds what, and which rows to read."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from sensorsel_ros.common.errors import suggestion
from sensorsel_ros.model.names import loosely
from sensorsel_ros.recording.tables.cells import Numbers
from sensorsel_ros.recording.tables.headings import Column

if TYPE_CHECKING:
    from sensorsel_ros.recording.tables.table import Table

_ITEM = re.compile(r"(?:\[[^\]]*\]|[^,])+")  # A heading may be covariance[0,0].
_UNIT = re.compile(r"(.+?)\s*\[([^\]]+)\]")
_CONDITION = re.compile(r"(.+?)\s*(!=|<=|>=|==?|<|>)\s*(.*)")
_RATE = re.compile(r"\btime\s*=[^,]*hz\s*\]", re.IGNORECASE)
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class Hints:
    """The flags as they were typed."""

    columns: str = ""  # as in time=1[ms],sensor=anchor
    where: str = ""  # as in tag=A,quality>50
    prefix: str = "--"  # of the flags' names, for messages
    line: str = ""  # a template of the file's lines, as in {sensor}:{range[cm]}
    sheet: str = ""  # of a workbook

    def __bool__(self) -> bool:
        return bool(self.columns or self.where or self.line)

    @property
    def gives_rate(self) -> bool:
        """Whether the time is said to be a count, as in time=1[5hz]."""
        return _RATE.search(self.columns) is not None

    def mentions(self, heading: str) -> bool:
        """Tell whether a heading may be one that `columns` or `where` names."""
        return heading.casefold() in f"{self.columns},{self.where}".casefold()

    def with_roles(self, roles: Sequence[str]) -> Hints:
        """Return a copy with further ROLE=COLUMN items, which replace any of the same roles."""
        replaced = {role.partition("=")[0] for role in roles}
        items = _ITEM.findall(self.columns)
        kept = [item for item in items if item.partition("=")[0].strip() not in replaced]
        return replace(self, columns=",".join([*kept, *roles]))

    def mapped(self, table: Table) -> list[tuple[str, Column]]:
        """Return each role and its column, in the order given."""
        pairs = []
        for item in _ITEM.findall(self.columns):
            role, _, name = (part.strip() for part in item.partition("="))
            if not (role and name):
                raise table.error(
                    f"{self.prefix}columns: '{item}' is not ROLE=COLUMN, as in time=1[ms]"
                )
            pairs.append((role, self._find_column(table, name, "columns")))
        return pairs

    def filter(self, table: Table) -> Callable[[list[str]], bool]:
        """Return a test of whether a row meets every condition."""
        tests = [self._condition(table, item.strip()) for item in _ITEM.findall(self.where)]
        return lambda row: all(test(row) for test in tests)

    def _condition(self, table: Table, item: str) -> Callable[[list[str]], bool]:
        """Return the test of a row for one item of `where`."""
        if not (parts := _CONDITION.fullmatch(item)):
            raise table.error(f"{self.prefix}where: '{item}' is not like tag=A or quality>50")
        name, comparison, wanted = parts.groups()
        index = self._find_column(table, name, "where").place
        if comparison == "!=":
            return lambda row: loosely(row[index]) != loosely(wanted)
        if comparison not in _ORDERINGS:
            return lambda row: loosely(row[index]) == loosely(wanted)
        numbers = Numbers()
        try:
            bound = float(wanted)
        except ValueError:
            raise table.error(f"{self.prefix}where: '{wanted}' is not a number") from None

        def is_met(row: list[str]) -> bool:
            try:
                return bool(_ORDERINGS[comparison](numbers.value(row[index]), bound))
            except ValueError:
                return False

        return is_met

    def _find_column(self, table: Table, name: str, flag: str) -> Column:
        """Return the column with a number from 1 or a heading. A trailing [unit] sets its unit."""
        if name.isdecimal() and 0 < int(name) <= len(table.columns):
            return table.columns[int(name) - 1]
        folded = name.casefold()
        by_heading = [column for column in table.columns if column.text.casefold() == folded]
        by_name = [column for column in table.columns if column.name.casefold() == folded]
        matches = by_heading or by_name
        if len(matches) > 1:
            numbers = " or ".join(str(column.place + 1) for column in matches)
            raise table.error(f"{self.prefix}{flag}: '{name}' is ambiguous; say {numbers}")
        if matches:
            return matches[0]
        if with_unit := _UNIT.fullmatch(name):
            column = self._find_column(table, with_unit[1], flag)
            return replace(column, unit=with_unit[2].casefold())
        texts = [column.text for column in table.columns if column.text]
        hint = f"; {suggestion(name, texts)}" if texts else ""
        raise table.error(
            f"{self.prefix}{flag}: '{name}' is no heading, and no number from 1 to "
            f"{len(table.columns)}{hint}"
        )

"""Typed, checked access to one value of a scenario file."""

from __future__ import annotations

import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import LARGEST, Array, covariance_fault, symmetric
from sensorsel_ros.common.errors import InputError, suggestion


@dataclass(frozen=True)
class Entry:
    """A value and where it stands. It is false when the key is absent or empty."""

    value: Any
    source: str
    key: str = ""
    line: int | None = None

    def __bool__(self) -> bool:
        return self.value is not None and not (
            isinstance(self.value, str) and self.value.strip().lower() in ("", "~", "null")
        )

    def __getitem__(self, key: str) -> Entry:
        table = self._table()
        line = getattr(table, "lines", {}).get(key, self.line)
        return Entry(table.get(key), self.source, f"{self.key}.{key}".lstrip("."), line)

    def error(self, problem: str) -> InputError:
        """Return an error that names the file, the line and the key."""
        place = (self.source, f"line {self.line}" if self.line else "", self.key, problem)
        return InputError(": ".join(part for part in place if part))

    @property
    def is_unknown(self) -> bool:
        """Whether it is still the word that `sensorsel init` writes for what it cannot know."""
        return isinstance(self.value, str) and self.value.strip().lower() == "unknown"

    def _expected(self, wanted: str) -> InputError:
        if self.is_unknown:
            return self.error(
                f"is unknown; give {wanted}. With ground truth, sensorsel calibrate can find "
                "positions and the area"
            )
        if not self:
            return self.error(f"is missing; give {wanted}")
        found = {list: "a list", dict: "a mapping"}
        shown = next((name for kind, name in found.items() if isinstance(self.value, kind)), None)
        return self.error(f"is {shown or repr(str(self.value)[:60])}; give {wanted}")

    def _table(self) -> dict[str, Any]:
        if not self:
            return {}
        if not isinstance(self.value, dict):
            raise self._expected("keys with values, such as {key: value}")
        if not all(isinstance(key, str) for key in self.value):  # as Python's dicts may have
            return {str(key): value for key, value in self.value.items()}
        return self.value

    @property
    def is_list(self) -> bool:
        return isinstance(self.value, list)

    def names(self) -> list[str]:
        """Return the keys of a mapping."""
        return list(self._table())

    def allow(self, *known: str) -> Entry:
        """Refuse any other key."""
        for key in self._table():
            if key not in known:
                hint = suggestion(key, known)
                if key.isdigit():
                    hint = "write decimals with a point, not a comma"
                elif ":" in key:
                    hint = "put a space after the colon"
                raise self[key].error(f"unknown key; {hint}")
        return self

    def items(self) -> list[Entry]:
        """Return the items of a list, or none if it is absent."""
        if not self:
            return []
        if not self.is_list:
            raise self._expected("a list, such as [a, b]")
        return [
            Entry(item, self.source, f"{self.key}[{index}]", self.line)
            for index, item in enumerate(self.value)
        ]

    def text(self, default: str | None = None) -> str:
        if default is not None and not self:
            return default
        if not isinstance(self.value, (str, int)) or not str(self.value).strip():
            raise self._expected("a name")
        return str(self.value).strip()

    def path(self) -> Path:
        """Return a file's name. A relative one starts from the folder of the file it stands in."""
        if not isinstance(self.value, str) or not self.value.strip() or "\0" in self.value:
            raise self._expected("the name of a file")
        # Path's own raises an error for ~nobody, which is better reported as a missing file.
        return Path(self.source).parent / os.path.expanduser(self.value.strip())  # noqa: PTH111

    def choice(self, choices: Collection[str], default: str | None = None) -> str:
        if default is None and not self:
            raise self._expected("one of: " + ", ".join(choices))
        word = self.text(default).lower()
        if word not in choices:
            raise self.error(f"'{word}' is not known; {suggestion(word, choices)}")
        return word

    def flag(self, *, default: bool) -> bool:
        """Return a truth value, which may also be written as on or off, or as yes or no."""
        if not self:
            return default
        words = {"true": True, "on": True, "yes": True, "false": False, "off": False, "no": False}
        return words[replace(self, value=str(self.value)).choice(words)]

    def number(
        self, default: float | None = None, *, least: float = -LARGEST, most: float = LARGEST
    ) -> float:
        if default is not None and not self:
            return default
        try:
            number = float(str(self.value).replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            raise self._expected("a number, such as 2, 0.5 or 1.5e6") from None
        if not least <= number <= most:
            raise self._expected(f"a number from {least:g} to {most:g}")
        return number

    def integer(self, default: int | None = None, *, least: int = 0, most: int = 10**15) -> int:
        number = float(self.number(default, least=least, most=most))
        if not number.is_integer():
            raise self._expected("a whole number")
        return int(number)

    def vector(self, *sizes: int, least: float = -LARGEST) -> Array:
        """Return a list of numbers whose length is one of `sizes`, or any if none is given."""
        if not self.is_list or not self.value:
            raise self._expected("a list of numbers, such as [1, 0]")
        if sizes and len(self.value) not in sizes:
            wanted = " or ".join(str(size) for size in sorted(set(sizes)))
            raise self.error(f"has {len(self.value)} values; give {wanted}")
        try:
            vector = np.fromiter(map(float, self.value), float, len(self.value))
            if ((vector >= least) & (vector <= LARGEST)).all():
                return vector
        except (TypeError, ValueError, OverflowError):
            pass  # The slow path below names the item at fault.
        return np.array([item.number(least=least) for item in self.items()])

    def spread(self, size: int, default: float | None = None, *, least: float = -LARGEST) -> Array:
        """Return `size` numbers from a list of them, or from one that stands for all."""
        if self.is_list:
            return self.vector(size, least=least)
        return np.full(size, self.number(default, least=least))

    def matrix(self, rows: int | None = None, columns: int | None = None) -> Array:
        if not self.is_list or not self.value:
            raise self._expected("a list of rows, such as [[1, 0], [0, 1]]")
        if rows is not None and len(self.value) != rows:
            raise self.error(f"has {len(self.value)} rows; give {rows}")
        items = self.items()
        width = columns or len(items[0].vector())
        return np.array([item.vector(width) for item in items])

    def square(self, size: int, default: float | None = None) -> Array:
        """Return a (size, size) matrix from one number, a diagonal or a full matrix."""
        if self.is_list and self.value and isinstance(self.value[0], list):
            return self.matrix(size, size)
        return np.diag(self.spread(size, default))

    def covariance(self, size: int, default: float | None = None, *, definite: bool) -> Array:
        matrix = self.square(size, default)
        if fault := covariance_fault(matrix, definite=definite):
            raise self.error(f"{fault}; give a positive variance, a diagonal or a covariance")
        return symmetric(matrix)

    def point(self) -> Array:
        """Return x, y and z, where a missing z is 0."""
        given = self.vector(2, 3)
        return np.append(given, 0.0) if len(given) == 2 else given

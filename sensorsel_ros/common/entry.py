"""Typed, checked access to the values of a scenario file.

Readers walk down a document with `entry["key"]` and then ask for a type, as in
`entry["dt"].number(least=0)`. A bad value raises an InputError that names its file, line and key. A
value whose reader is given no default is required.
"""

from __future__ import annotations

import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import LARGEST, Array, covariance_fault, symmetric
from sensorsel_ros.common.errors import InputError, suggestion

_EMPTY_WORDS = ("", "~", "null")  # YAML's spellings of no value
_FLAG_WORDS = {"true": True, "on": True, "yes": True, "false": False, "off": False, "no": False}
_MAX_QUOTED = 60  # characters of a bad value that a message quotes, so that it stays readable


@dataclass(frozen=True)
class Entry:
    """A value and its location in a document. It is false when the key is absent or empty."""

    value: Any
    source: str  # the file's name
    key: str = ""  # the path from the document's root, such as sensors[2].noise
    line: int | None = None

    def __bool__(self) -> bool:
        if isinstance(self.value, str):
            return self.value.strip().lower() not in _EMPTY_WORDS
        return self.value is not None

    def __getitem__(self, key: str) -> Entry:
        mapping = self._mapping()
        key_lines = getattr(mapping, "lines", {})  # Only a mapping from a file has them.
        full_key = f"{self.key}.{key}".lstrip(".")
        return Entry(mapping.get(key), self.source, full_key, key_lines.get(key, self.line))

    def error(self, problem: str) -> InputError:
        """Return an error that names the file, the line and the key."""
        line = f"line {self.line}" if self.line else ""
        parts = (self.source, line, self.key, problem)
        return InputError(": ".join(part for part in parts if part))

    @property
    def is_unknown(self) -> bool:
        """Whether the value is `unknown`, the placeholder that `sensorsel init` writes."""
        return isinstance(self.value, str) and self.value.strip().lower() == "unknown"

    def _expected(self, wanted: str) -> InputError:
        """Return an error that says what the value is, and what is `wanted` instead."""
        if self.is_unknown:
            return self.error(
                f"is unknown; give {wanted}. With ground truth, sensorsel calibrate can find "
                "positions and the area"
            )
        if not self:
            return self.error(f"is missing; give {wanted}")
        if isinstance(self.value, list):
            shown = "a list"
        elif isinstance(self.value, dict):
            shown = "a mapping"
        else:
            shown = repr(str(self.value)[:_MAX_QUOTED])
        return self.error(f"is {shown}; give {wanted}")

    def _mapping(self) -> dict[str, Any]:
        if not self:
            return {}
        if not isinstance(self.value, dict):
            raise self._expected("keys with values, such as {key: value}")
        if not all(isinstance(key, str) for key in self.value):  # possible in a caller's dict
            return {str(key): value for key, value in self.value.items()}
        return self.value

    @property
    def is_list(self) -> bool:
        return isinstance(self.value, list)

    def names(self) -> list[str]:
        """Return the keys of a mapping."""
        return list(self._mapping())

    def allow(self, *known: str) -> Entry:
        """Raise an InputError if the mapping has a key that is not `known`. Returns this entry."""
        for key in self._mapping():
            if key not in known:
                hint = suggestion(key, known)
                if key.isdigit():  # YAML reads {noise: 0,01} as two keys.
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
        """Return the value as text, without surrounding spaces."""
        if default is not None and not self:
            return default
        if not isinstance(self.value, (str, int)) or not str(self.value).strip():
            raise self._expected("a name")
        return str(self.value).strip()

    def path(self) -> Path:
        """Return the value as a path. A relative path starts from the folder of `source`."""
        if not isinstance(self.value, str) or not self.value.strip() or "\0" in self.value:
            raise self._expected("the name of a file")
        # Path.expanduser raises for an unknown ~user, which is better reported as a missing file.
        expanded = os.path.expanduser(self.value.strip())  # noqa: PTH111
        return Path(self.source).parent / expanded

    def choice(self, choices: Collection[str], default: str | None = None) -> str:
        """Return the value in lower case, which must be one of `choices`."""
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
        word = replace(self, value=str(self.value)).choice(_FLAG_WORDS)
        return _FLAG_WORDS[word]

    def number(
        self, default: float | None = None, *, least: float = -LARGEST, most: float = LARGEST
    ) -> float:
        """Return a number from `least` to `most`, inclusive. The default is not checked."""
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
        """Return a whole number, which may be written as 2.0. Floats are exact to beyond 10^15."""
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
        """Return a vector (size,) from a list of that length, or by repeating a single number."""
        if self.is_list:
            return self.vector(size, least=least)
        return np.full(size, self.number(default, least=least))

    def matrix(self, rows: int | None = None, columns: int | None = None) -> Array:
        """Return a matrix from a list of rows. `rows` and `columns` fix its shape, if given."""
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
        """Like `square`, for a positive semidefinite matrix, or a positive `definite` one."""
        matrix = self.square(size, default)
        if fault := covariance_fault(matrix, definite=definite):
            raise self.error(f"{fault}; give a positive variance, a diagonal or a covariance")
        return symmetric(matrix)

    def point(self) -> Array:
        """Return x, y and z, where a missing z is 0."""
        coordinates = self.vector(2, 3)
        return np.append(coordinates, 0.0) if len(coordinates) == 2 else coordinates

"""Parse YAML into dicts, lists and strings.

Every scalar stays text until a reader asks for a number, so `010` and `no` survive as ids
and `1.5e6` is a number, whatever YAML 1.1 makes of them.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.scenario.text import open_text

# These limits keep a wrong or hostile file from exhausting the memory or the stack.
MAX_BYTES = 32 << 20
MAX_VALUES = 5_000_000  # once aliases are expanded, as nested ones grow exponentially
MAX_DEPTH = 32  # levels of nesting

# A run is a list of numbers that is long enough to be worth taking out before parsing: at least 400
# characters in brackets, or at least 100 lines of a block list.
_PLACEHOLDER_PREFIX = "_run_of_numbers_"
_FLOW_RUN = re.compile(r"\[([-+.\deE, \n]{400,})\]", re.ASCII)
_BLOCK_RUN = re.compile(r"^( *- )[-+.\deE]+\n(?:\1[-+.\deE]+\n){99,}", re.ASCII | re.MULTILINE)


class Table(dict[str, Any]):
    """A mapping that remembers the line of each key."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[str, int] = {}


def read_yaml(path: Path) -> Any:
    """Return the one document in a file."""
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise InputError(
            f"{path}: larger than {MAX_BYTES >> 20} MB; describe big fields with grid or random"
        )
    with open_text(path) as file:
        text = file.read(MAX_BYTES)
    text = text.rstrip("\x1a")  # the end-of-file mark of DOS
    text = text.replace("\xa0", " ")  # no-break spaces, from pasted text
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    short_text, runs = _without_long_runs(text)
    if runs:
        # After any error, the full text is parsed below, so that the message is about the real
        # file.
        with suppress(yaml.YAMLError, InputError):
            document = _Builder(path, yaml.parse(short_text, Loader=loader), runs).document()
            # The builder pops each run that it restores. Any that is left was in a comment or a
            # string.
            if not runs:
                return document
    try:
        return _Builder(path, yaml.parse(text, Loader=loader), {}).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(
            f"{path}: line {line}: not valid YAML ({error.problem}); "
            "check brackets and quotes, and indent with spaces"
        ) from None
    except yaml.YAMLError:
        raise InputError(f"{path}: holds binary data; give a scenario file in YAML") from None


def _without_long_runs(text: str) -> tuple[str, dict[str, list[str]]]:
    """Replace long lists of numbers by placeholders, as the parser takes microseconds a number.

    Returns the shortened text, whose line numbers are unchanged, and each placeholder's numbers.
    """
    runs: dict[str, list[str]] = {}

    def placeholder_for(items: list[str]) -> str:
        placeholder = f"{_PLACEHOLDER_PREFIX}{len(runs)}"
        runs[placeholder] = items
        return placeholder

    def replace_flow_run(match: re.Match[str]) -> str:
        items = list(map(str.strip, match[1].split(",")))
        joined = "".join(items)
        if "" in items or "-" in items or " " in joined or "\n" in joined:  # not a plain list
            return match[0]
        return "[" + placeholder_for(items) + "\n" * match[0].count("\n") + "]"

    def replace_block_run(match: re.Match[str]) -> str:
        items = match[0].split()[1::2]  # without the dashes
        if "-" in items:  # a nested list
            return match[0]
        return match[1] + placeholder_for(items) + "\n" * len(items)

    if _PLACEHOLDER_PREFIX in text:
        return text, runs
    text = _FLOW_RUN.sub(replace_flow_run, text)
    text = _BLOCK_RUN.sub(replace_block_run, text)
    return text, runs


class _Builder:
    """Builds a document from parser events, within the limits on its depth and expanded size."""

    def __init__(self, path: Path, events: Iterator[Any], runs: dict[str, list[str]]) -> None:
        self._runs = runs
        self._path = path
        self._events = events
        self._anchors: dict[str, tuple[Any, int]] = {}  # each one's value, and its count of values
        self._count = 0  # of values so far, with aliases expanded

    def document(self) -> Any:
        """Return the only document that is not empty, or "" if there is none."""
        result = ""
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                value = self._value(event, 0)
                if result and value:
                    raise self._error(event, "a second document starts; keep one in a file")
                result = result or value
        return result

    def _error(self, event: Any, text: str) -> InputError:
        return InputError(f"{self._path}: line {event.start_mark.line + 1}: {text}")

    def _value(self, event: Any, depth: int) -> Any:
        """Build the value that starts with an event, and consume the events of its contents."""
        if depth > MAX_DEPTH:
            raise self._error(event, f"nested deeper than {MAX_DEPTH} levels; check the brackets")
        count_before = self._count
        self._count += 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"*{event.anchor} has no anchor above it; define one")
            value, size = self._anchors[event.anchor]
            self._count += size
        else:
            if isinstance(event, yaml.ScalarEvent):
                value = event.value
            elif isinstance(event, yaml.SequenceStartEvent):
                value = self._list(depth)
            else:
                value = self._table(depth)
            if event.anchor:
                self._anchors[event.anchor] = value, self._count - count_before
        if self._count > MAX_VALUES:
            raise self._error(
                event, f"more than {MAX_VALUES:,} values once aliases are expanded; use fewer"
            )
        return value

    def _children(self) -> Iterator[Any]:
        """Yield the first event of each item, until the current list or mapping ends."""
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _list(self, depth: int) -> list[Any]:
        items: list[Any] = []
        for event in self._children():
            item = self._value(event, depth + 1)
            run = self._runs.pop(item, None) if isinstance(item, str) else None
            if run:
                items += run
                self._count += len(run) - 1  # Its placeholder has been counted.
            else:
                items.append(item)
        return items

    def _table(self, depth: int) -> Table:
        table = Table()
        merged: list[Table] = []  # by the key <<. Explicit keys and earlier merges take precedence.
        for event in self._children():
            key = self._value(event, depth + 1)
            value = self._value(next(self._events), depth + 1)
            if not isinstance(key, str):
                raise self._error(event, "a key must be a word, not a list or a mapping")
            key = key.strip()
            if key in table:
                raise self._error(
                    event, f"'{key}' is repeated (first on line {table.lines[key]}); keep one"
                )
            if key == "<<":
                merged += value if isinstance(value, list) else [value]
                if not all(isinstance(item, Table) for item in merged):
                    raise self._error(event, "<< merges mappings only; point it at one")
            else:
                table[key] = value
                table.lines[key] = event.start_mark.line + 1
        for defaults in merged:
            for key in defaults:
                if key not in table:
                    table[key] = defaults[key]
                    table.lines[key] = defaults.lines[key]
        return table

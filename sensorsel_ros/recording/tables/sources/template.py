"""The template of `--line`: a line of a log, with a name in braces in the place of each value.

    AT+RANGE=tid:{tag},{},range:({range[cm]...})

`{}` skips any text. `{range...}` is a list, `{A{sensor}={range}...}` a part that repeats, and
`{range[hex mm]}` a hexadecimal number with its unit.

The template is split at each `{}`, and the pieces are searched for one after another. One pattern
for the whole would backtrack, in a time that grows with a power of the line's length.
"""

import re
from collections import Counter
from dataclasses import dataclass

from sensorsel_ros.model.units import UNITS, is_unit
from sensorsel_ros.recording.tables.headings import Column, value_name
from sensorsel_ros.recording.tables.sources.logger_times import STAMP

_BRACES = re.compile(r"\{((?:[^{}]|\{[^{}]*\})*)\}")
_FIELD = re.compile(r"\s*([^\W\d][\w./ -]*?|\d\w*)\s*(?:[\[(]([^\])]*)[\])])?\s*")
_REPEAT_MARKS = ("...", "\N{HORIZONTAL ELLIPSIS}")
_NUMBER = r"[-+]?(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][-+]?\d{1,3})?"
_NO_NUMBER = r"(?i:-?nan|-?inf|null|none|n/a|--?)"
_HEXADECIMAL = r"(?:0[xX])?[0-9a-fA-F]{1,16}"
_ADDRESS = r"(?:[0-9a-fA-F]{2}:){5,7}[0-9a-fA-F]{2}"
_DELIMITERS = r"""\s,;:=|()\[\]{}<>"'\\"""  # No name holds these.
_BETWEEN_ITEMS = re.compile(r"\s*[,;|]\s*|\s+")
_EMPTY_ITEM = r"\s*[,;|](?=\s*(?:[,;|)\]]|$))"
# The lookaheads forbid backtracking, which would take exponential time on a list that is cut short.
_BLANKS = r"\s*(?!\s)"
_GAP = r"[\s,;|]*(?![\s,;|])"
_MAX_FIELDS = 200  # in a template, which bounds the size of its patterns


@dataclass(frozen=True)
class Field:
    """A named value in a line."""

    name: str
    unit: str
    is_hexadecimal: bool

    @property
    def heading(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name

    @property
    def column(self) -> Column:
        return Column.of(0, self.heading)  # Its index does not matter here.

    @property
    def is_time(self) -> bool:
        """Whether it holds a clock's time. A date by itself is read as any other text."""
        return self.column.mentions_time and self.column.key != "date"

    @property
    def is_value(self) -> bool:
        """Whether its name or its unit says that it is measured."""
        is_named = not self.name.isdigit() and value_name(self.column.words) is not None
        return not self.is_time and (is_named or is_unit(self.column.unit))

    @property
    def is_range_or_rssi(self) -> bool:
        names = {value_name([word]) for word in self.column.words}
        if names & {"x", "y", "z"}:
            return False
        unit = self.column.unit
        return bool(names & {"range", "rssi"}) or unit in UNITS["length"] or unit in UNITS["power"]

    def pattern(self, following: str) -> str:
        """Return the pattern of its text, given the character that follows in the template."""
        end = "" if following.isalpha() or following == "." else r"(?![\w.])"
        if not following:  # So `{sensor}:{range}` does not fit the `uwb: 0` of `uwb: 0:1.5`.
            end += r"(?!:\d)"
        if self.is_hexadecimal:
            return _HEXADECIMAL + end
        if self.is_time:
            return rf"(?:(?ix:{STAMP})|\d+:\d\d(?:\.\d+)?|{_NUMBER}{end})"
        if self.is_value:
            return f"(?:{_NUMBER}|{_NO_NUMBER}){end}"
        if following.isalnum():
            return f"[^{_DELIMITERS}]{{1,64}}?"
        letter = f"[^{_DELIMITERS}{re.escape(following)}]"
        return f"(?:{_ADDRESS}|{letter}{{1,64}}(?!{letter}))"


@dataclass(frozen=True)
class _Capture:
    """What one group of a pattern holds: a field, a list of one, or a part that repeats."""

    fields: list[Field]
    is_list: bool = False
    item: re.Pattern[str] | None = None  # of a part that repeats, with a group for each field


@dataclass
class Match:
    """Where a template matches a line, and each field's texts there."""

    start: int
    end: int
    first_field: int  # the offset in the line of the first field's text
    texts: dict[Field, list[str]]


class Template:
    """A compiled template. `fields` are in order; those in `repeated` may occur several times."""

    def __init__(self, text: str) -> None:
        """Raises ValueError, which says what is wrong with the text."""
        self._pieces: list[tuple[re.Pattern[str], list[_Capture]]] = []
        parts = _split_at_braces(text.strip())
        if len(parts) // 2 > _MAX_FIELDS:
            raise ValueError(f"has over {_MAX_FIELDS} fields; name a list, as in {{range...}}")
        start = 0
        for end in range(1, len(parts) + 1, 2):  # Odd indices hold what was in braces.
            is_piece_end = end == len(parts) or parts[end].strip() in ("", *_REPEAT_MARKS)
            if is_piece_end:
                pattern, captures = _sequence_pattern(parts[start:end], "(")
                self._pieces.append((re.compile(pattern), captures))
                start = end + 1

        all_captures = [capture for _, captures in self._pieces for capture in captures]
        counts = Counter(field for capture in all_captures for field in capture.fields)
        if not counts:
            raise ValueError("names no field; put a name in braces in the place of each value")
        self.fields = list(counts)
        if len({field.name for field in self.fields}) < len(self.fields):
            raise ValueError("gives one name two units; give each value its own name")
        self.repeated = {field for field, count in counts.items() if count > 1}
        for capture in all_captures:
            if capture.is_list or capture.item:
                self.repeated.update(capture.fields)
        _, last_captures = self._pieces[-1]
        # If it ends with a field, nothing in the template shows that a line was cut short.
        self.ends_with_field = not parts[-1] and bool(last_captures)

    def search(self, line: str, start: int = 0) -> Match | None:
        """Return the first match in a line at or after an offset, or None."""
        starts = []
        field_starts = []
        texts: dict[Field, list[str]] = {field: [] for field in self.fields}
        for pattern, captures in self._pieces:
            match = pattern.search(line, start)
            if not match:
                return None
            for number, capture in enumerate(captures, 1):
                _collect_texts(capture, match[number], texts)
                field_starts.append(match.start(number))
            starts.append(match.start())
            start = match.end()
        return Match(starts[0], start, field_starts[0], texts)


def _split_at_braces(text: str) -> list[str]:
    """Split a template into literal text and what is in braces, by turns."""
    parts = _BRACES.split(text)
    if any("{" in literal or "}" in literal for literal in parts[::2]):
        raise ValueError("has a brace without its partner; write {} for a brace of the line")
    if not all(parts[2:-1:2]):
        raise ValueError("has two fields with nothing between them; copy what separates them")
    return parts


def _sequence_pattern(parts: list[str], opening: str) -> tuple[str, list[_Capture]]:
    """Return the pattern of alternating literals and brace contents, and what each group holds.

    `opening` begins each group: "(" to capture it, or "(?:" not to.
    """
    pattern = _literal_pattern(parts[0])
    if len(parts) > 1 and not parts[0]:
        pattern = r"(?<![\w.+-])"  # A field that comes first is not the end of a longer word.
    elif parts[0].lstrip()[:1].isalpha():
        pattern = rf"{_BLANKS}(?<![^\W\d_]){pattern}"  # Nor is x= the end of max=.
    captures = []
    for content, literal in zip(parts[1::2], parts[2::2], strict=True):
        body, capture = _braces_pattern(content.strip(), literal[:1])
        pattern += f"{opening}{body}){_literal_pattern(literal)}"
        captures.append(capture)
    return pattern, captures


def _braces_pattern(content: str, following: str) -> tuple[str, _Capture]:
    """Return the pattern and the capture for one pair of braces, given the character after it."""
    mark = next((mark for mark in _REPEAT_MARKS if content.endswith(mark)), "")
    content = content.removesuffix(mark).strip()
    if mark and "{" in content:
        parts = _split_at_braces(content)
        item, captures = _sequence_pattern(parts, "(")
        if any(capture.is_list for capture in captures):
            raise ValueError("has a list within a part that repeats; name each of its values")
        uncaptured = _sequence_pattern(parts, "(?:")[0]
        fields = [capture.fields[0] for capture in captures]
        return f"{uncaptured}(?:{_GAP}{uncaptured})*", _Capture(fields, item=re.compile(item))
    field = _parse_field(content)
    if not mark:
        return field.pattern(following), _Capture([field])
    item = field.pattern(following if following.isalpha() else "")  # as the m of `1.5,2.3m`
    further = rf"\s*[,;|]\s*{item}|\s+{item}|{_EMPTY_ITEM}"
    return f"(?:{item}|(?=,))(?:{further})*", _Capture([field], is_list=True)


def _parse_field(content: str) -> Field:
    if not (parts := _FIELD.fullmatch(content)):
        raise ValueError(
            f"has {{{content}}}, which is not like {{tag}}, {{range[cm]}} or {{range[cm]...}}"
        )
    words = (parts[2] or "").replace(",", " ").casefold().split()
    unit = " ".join(word for word in words if word != "hex")
    is_time = Field(parts[1], "", False).column.mentions_time  # Its unit is checked with the times.
    if unit and not is_unit(unit) and not is_time:
        raise ValueError(f"has {{{content}}}, and '{unit}' is no unit; use one such as m, cm or mm")
    return Field(parts[1], unit, "hex" in words)


def _literal_pattern(text: str) -> str:
    """Return a pattern that allows any blanks around punctuation, as firmwares differ in them."""
    if text.isspace():
        return r"\s+"
    words = re.findall(r"\w+|\S", text)
    return _BLANKS.join(["", *map(re.escape, words), ""]) if words else ""


def _collect_texts(capture: _Capture, text: str, texts: dict[Field, list[str]]) -> None:
    """Split the text of one group into its fields' values, and append those to `texts`."""
    if capture.item:
        for item in capture.item.finditer(text):
            for field, cell in zip(capture.fields, item.groups(), strict=True):
                texts[field].append(cell)
    elif capture.is_list:
        texts[capture.fields[0]] += _BETWEEN_ITEMS.split(text)
    else:
        texts[capture.fields[0]].append(text)

"""Lift long lists of numbers out of a YAML text, as its parser takes microseconds for each."""

import re

_MARK = "_run_of_numbers_"
_IN_BRACKETS = re.compile(r"\[([-+.\deE, \n]{400,})\]", re.ASCII)
_IN_LINES = re.compile(r"^( *- )[-+.\deE]+\n(?:\1[-+.\deE]+\n){99,}", re.ASCII | re.MULTILINE)


def without_long_runs(text: str) -> tuple[str, dict[str, list[str]]]:
    """Return the text with one word for each run, on as many lines, and each word's items."""
    runs: dict[str, list[str]] = {}

    def word_for(items: list[str]) -> str:
        runs[word := f"{_MARK}{len(runs)}"] = items
        return word

    def in_brackets(found: re.Match[str]) -> str:
        items = list(map(str.strip, found[1].split(",")))
        joined = "".join(items)
        if "" in items or "-" in items or " " in joined or "\n" in joined:
            return found[0]
        return "[" + word_for(items) + "\n" * found[0].count("\n") + "]"

    def in_lines(found: re.Match[str]) -> str:
        items = found[0].split()[1::2]
        return found[0] if "-" in items else found[1] + word_for(items) + "\n" * len(items)

    if _MARK in text:
        return text, runs
    return _IN_LINES.sub(in_lines, _IN_BRACKETS.sub(in_brackets, text)), runs

"""The results as a Markdown table, a line for each case."""

from collections.abc import Mapping
from math import floor, inf, log10

from scoreboard.cases import METHODS, SMOOTH
from scoreboard.results import Row
from scoreboard.robots import SURVEY

_COLUMNS = (*METHODS, SMOOTH)

HEADER = "\n".join(
    [
        "RMSE in metres, or GOSPA for unlabelled targets [its spread] (NEES)",
        "",
        f"| Case | {' | '.join(_COLUMNS)} | Against the stored |",
        "| --- " * (len(_COLUMNS) + 2) + "|",
    ]
)


def line(case: str, rows: Mapping[str, Row], verdict: str) -> str:
    """Return a case's line, from its rows by method."""
    if SURVEY in rows:  # It is made from all readings, with hindsight.
        rows = {SMOOTH: rows[SURVEY]}
    cells = [_cell(rows[method]) if method in rows else "" for method in _COLUMNS]
    return f"| {' | '.join([case, *cells, verdict])} |"


def _cell(row: Row) -> str:
    """Return the error to three digits, its spread to as many decimals, and the NEES."""
    error = row["error"]
    decimals = max(2 - floor(log10(error.mean)), 0) if 0 < error.mean < inf else 0
    spread = f" [{error.spread:.{decimals}f}]" if error.spread else ""  # One trial has none.
    nees = f" ({row['nees'].mean:.1f})" if "nees" in row else ""
    return f"{error.mean:.{decimals}f}{spread}{nees}"

"""The parts of a self-contained HTML page. Every text is escaped here."""

import warnings
from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from io import BytesIO
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from sensorsel_ros.common.files import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = files(__package__).joinpath("page.css").read_text("utf-8")
_DPI = 110  # A chart of nine inches is then as wide as the page.


def head(title: str) -> str:
    return (
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    )


def write_page(path: Path, title: str, parts: Iterable[str]) -> None:
    """Write a whole page, given the parts of its body as HTML."""
    with replacing(path) as file:
        file.writelines(f"{part}\n" for part in chain([head(title)], parts, ["</html>"]))


def verdict(heading: str, sentences: Iterable[str], *, is_warning: bool) -> str:
    """Return the box with which a report begins. With `is_warning` it is styled as a warning."""
    items = "\n".join(f"<li>{escape(sentence)}</li>" for sentence in sentences)
    style = "verdict caution" if is_warning else "verdict"
    return f'<div class="{style}"><h2>{escape(heading)}</h2><ul id="verdict">{items}</ul></div>'


def paragraphs(texts: Iterable[str], kind: str) -> str:
    """Return a paragraph for each text, of a CSS class: `note` stands out, and `key` does not."""
    return "\n".join(f'<p class="{kind}">{escape(text)}</p>' for text in texts)


def table(header: Sequence[str], *rows: Sequence[str]) -> str:
    def html_row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(html_row("td", row) for row in rows)
    return f"<table>{html_row('th', header)}{body}</table>"


def chart(figure: "Figure", description: str) -> str:
    """Return a matplotlib figure as an embedded PNG image, with `description` as its alt text."""
    buffer = BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables spell every id in full.
        figure.savefig(buffer, format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})
    data = b64encode(buffer.getvalue()).decode()
    image = f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'
    return f'<div class="chart">{image}</div>'

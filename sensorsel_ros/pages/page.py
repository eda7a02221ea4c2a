"""The parts of a self-contained HTML page. Every text is escaped here."""

import warnings
from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape
from io import BytesIO
from pathlib import Path

from matplotlib.figure import Figure

from sensorsel_ros.common.files import replacing

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
table { border-collapse: collapse; display: block; overflow-x: auto; overflow-wrap: normal }
th, td { padding: .3rem .8rem; text-align: right; border-bottom: 1px solid #d8dce3 }
th:first-child, td:first-child { text-align: left }
img { width: 100% }
summary { font-size: 1.25rem; font-weight: 600; cursor: pointer; margin-top: 1.2rem }
.note { border-left: 3px solid #d98a00; padding-left: .7rem }
.key { color: #556 }
#verdict { background: #eef4fb; border-radius: 6px; padding: .8rem 1rem .8rem 2rem }
#map { width: 100%; max-height: 70vh; border: 1px solid #d8dce3; border-radius: 6px }
#map * { vector-effect: non-scaling-stroke }
#controls { display: flex; flex-wrap: wrap; gap: .6rem; align-items: center }
#step { flex: 1; min-width: 8rem }
#play { min-width: 4.5rem }
#status { min-height: 3em }
"""


def write_page(path: Path, title: str, parts: Iterable[str]) -> None:
    """Write a page of some parts in HTML."""
    head = [
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style>",
    ]
    with replacing(path) as file:
        file.writelines(f"{part}\n" for own in (head, parts, ["</html>"]) for part in own)


def paragraphs(texts: Iterable[str], kind: str) -> str:
    """Return texts as a `note`, which stands out, or as a `key`, which does not."""
    return "\n".join(f'<p class="{kind}">{escape(text)}</p>' for text in texts)


def table(header: Sequence[str], *rows: Sequence[str]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return "<table>" + line("th", header) + "".join(line("td", row) for row in rows) + "</table>"


def image(figure: Figure, description: str, dpi: int = 140) -> str:
    buffer = BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables spell every id in full.
        figure.savefig(buffer, format="png", dpi=dpi)
    data = b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'

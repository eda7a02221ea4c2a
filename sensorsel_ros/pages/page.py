"""The parts of a self-contained HTML page. Every text is escaped here."""

import warnings
from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING

from sensorsel_ros.common.files import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
table { border-collapse: collapse; display: block; overflow-x: auto; overflow-wrap: normal }
th, td { padding: .3rem .8rem; text-align: right; border-bottom: 1px solid #d8dce3 }
table + table { margin-top: 1rem }
td { white-space: nowrap }
th:first-child, td:first-child { text-align: left }
img { width: 100% }
summary { font-size: 1.25rem; font-weight: 600; cursor: pointer; margin-top: 1.2rem }
.note { border-left: 3px solid #d98a00; padding-left: .7rem }
.key { color: #556 }
.verdict { background: #edf7ef; border-left: 6px solid #1a9c3c; border-radius: 6px;
           padding: .1rem 1rem }
.verdict.caution { background: #fdf0ee; border: 2px dashed #c62828 }
.caution h2 { color: #b3261e }
#map { width: 100%; max-height: 78vh; border: 1px solid #d8dce3; border-radius: 6px }
#map * { vector-effect: non-scaling-stroke }
#map text { stroke: #fff; stroke-width: 3px; paint-order: stroke }
#map ellipse { fill-opacity: .18 }
#truth { fill: none; stroke: #000 }
.area, .views { fill: none; stroke: #d0d5de }
.view { fill: #1a9c3c; fill-opacity: .06; stroke: #1a9c3c; stroke-opacity: .4 }
.ray { stroke: #1a9c3c; stroke-opacity: .35 }
.trail { fill: none; stroke-width: 2.5; stroke-opacity: .55 }
.sensor { fill: #a8afba; stroke-width: 2 }
.soon { fill: #fff; stroke: #1a9c3c }
.awake { fill: #1a9c3c }
.faulty { fill: #d32f2f }
.awake.faulty { stroke: #1a9c3c }
.jammer { fill: #222 }
.wide { max-width: 90rem; margin-top: .5rem }
#warnings { height: 3.2em; overflow-y: auto }
#warnings p { margin: 0 }
.wide #status { margin: 0; min-height: 0; font-weight: 600 }
#live:not([hidden]) { display: grid; grid-template-columns: minmax(0, 1fr) 21rem; gap: 1.2rem }
#live h3 { margin: 0 0 .2rem }
#live table { display: table; width: 100%; table-layout: fixed; margin-bottom: 1rem }
#live td { padding: .1rem .3rem; text-align: left; white-space: nowrap; overflow: hidden;
           text-overflow: ellipsis; font-variant-numeric: tabular-nums }
#live td:first-child { width: 32% }
#live #plan td { white-space: normal; overflow-wrap: anywhere; vertical-align: top }
@media (max-width: 50rem) { #live:not([hidden]) { display: block } }
#controls { display: flex; flex-wrap: wrap; gap: .6rem; align-items: center }
#step { flex: 1; min-width: 8rem }
#play { min-width: 4.5rem }
#status { min-height: 3em }
"""


def head(title: str) -> str:
    return (
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    )


def write_page(path: Path, title: str, parts: Iterable[str]) -> None:
    """Write a page of some parts in HTML."""
    with replacing(path) as file:
        file.writelines(f"{part}\n" for own in ([head(title)], parts, ["</html>"]) for part in own)


def paragraphs(texts: Iterable[str], kind: str) -> str:
    """Return texts as a `note`, which stands out, or as a `key`, which does not."""
    return "\n".join(f'<p class="{kind}">{escape(text)}</p>' for text in texts)


def table(header: Sequence[str], *rows: Sequence[str]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return "<table>" + line("th", header) + "".join(line("td", row) for row in rows) + "</table>"


def image(figure: "Figure", description: str, dpi: int = 140) -> str:
    buffer = BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables spell every id in full.
        figure.savefig(buffer, format="png", dpi=dpi)
    data = b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'

"""One self-contained HTML page for a comparison."""

import warnings
from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape
from io import BytesIO
from pathlib import Path

from matplotlib.figure import Figure

from sensorsel_ros.analysis import figures
from sensorsel_ros.analysis.compare import Comparison, Run
from sensorsel_ros.analysis.tables import HEADER, display_rows
from sensorsel_ros.model.files import replacing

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
"""
_LISTED = 200  # sensors in the table of use


def write_report(comparison: Comparison, path: Path) -> None:
    """Write the page. It needs no network and runs no script."""
    first = comparison.runs[0]
    scenario = first.history.scenario
    sections = [_section(comparison, run, run is first) for run in comparison.runs]
    overview = "<h2>Accuracy against energy</h2>" + _image(
        figures.accuracy_against_energy(comparison), "RMSE against sensors awake a step"
    )
    parts = [
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(comparison.title)}</title><style>{_STYLE}</style>",
        f"<h1>Sensor selection</h1><p>{escape(comparison.title)}: {first.summary.steps} steps of "
        f"{scenario.motion.dt:g} s, {len(scenario.sensor_ids)} sensors, from "
        f"{escape(Path(scenario.source).name)}.</p>",
        _table(HEADER, display_rows(comparison)),
        f'<p class="key">An honest filter has NEES near {scenario.motion.dims} and NIS near 1. '
        "Higher means overconfident.</p>",
        *(f'<p class="note">{escape(note)}</p>' for note in comparison.notes),
        *([overview, *sections] if len(sections) > 1 else [*sections, overview]),
        "<details><summary>Activations by sensor</summary>",
        _use_table(comparison),
        "</details></html>",
    ]
    with replacing(path) as file:
        file.write("\n".join(parts))


def _section(comparison: Comparison, run: Run, is_open: bool) -> str:
    drops = ", ".join(f"{count} {cause}" for cause, count in run.summary.drops.items())
    return "\n".join(
        [
            f"<details{' open' * is_open}><summary>{escape(run.label)}</summary>",
            _image(figures.track_map(comparison, run), "Map of sensors, track and error ellipses"),
            "<h3>Error against time</h3>",
            _image(figures.error_over_time(comparison, run), "Position error and its bound"),
            "<h3>Who was on when</h3>",
            _image(figures.activity(run), "Active sensors against time"),
            f'<p class="key">Dropped: {escape(drops or "nothing")}.</p></details>',
        ]
    )


def _use_table(comparison: Comparison) -> str:
    runs = comparison.runs
    sensors = runs[0].history.scenario.catalogue.sensors
    busiest = sorted(sensors, key=lambda sensor: -runs[0].summary.activations[sensor.id])
    rows = (
        [sensor.id, sensor.reading_topic, *(str(r.summary.activations[sensor.id]) for r in runs)]
        for sensor in busiest[:_LISTED]
    )
    return _table(["Sensor", "Topic", *(run.label for run in runs)], rows)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return "<table>" + line("th", header) + "".join(line("td", row) for row in rows) + "</table>"


def _image(figure: Figure, description: str) -> str:
    buffer = BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables spell every id in full.
        figure.savefig(buffer, format="png", dpi=140)
    data = b64encode(buffer.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">'

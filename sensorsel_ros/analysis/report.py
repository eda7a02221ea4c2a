"""One self-contained HTML page for a comparison."""

from html import escape
from pathlib import Path

from sensorsel_ros.analysis import figures, page
from sensorsel_ros.analysis.dropped import in_words
from sensorsel_ros.analysis.player import player
from sensorsel_ros.analysis.runs import Comparison, Run
from sensorsel_ros.analysis.tables import for_people
from sensorsel_ros.analysis.verdict import explanation, verdict_of

_LISTED = 200  # sensors in the table of use


def write_report(comparison: Comparison, path: Path) -> None:
    """Write the page. It needs no network, and only its moving map needs a script."""
    first = comparison.runs[0]
    scenario = first.history.scenario
    sections = [_section(comparison, run, run is first) for run in comparison.runs]
    overview = "<h2>Accuracy against energy</h2>" + page.image(
        figures.accuracy_against_energy(comparison), "Error against sensors awake a step"
    )
    keys = [explanation(scenario), *comparison.descriptions]
    parts = [
        f"<h1>Sensor selection</h1><p>{escape(comparison.title)}: {first.summary.steps} steps of "
        f"{scenario.motion.dt:g} s, {len(scenario.sensor_ids)} sensors, from "
        f"{escape(Path(scenario.source).name)}.</p>",
        '<ul id="verdict">',
        *(f"<li>{escape(sentence)}</li>" for sentence in verdict_of(comparison).text),
        "</ul>",
        page.paragraphs(comparison.notes, "note"),
        player(comparison),
        *(page.table(*rows) for rows in for_people(comparison)),
        page.paragraphs(keys, "key"),
        *([overview, *sections] if len(sections) > 1 else [*sections, overview]),
        "<details><summary>Activations by sensor</summary>",
        _use_table(comparison),
        "</details>",
    ]
    page.write_page(path, comparison.title, parts)


def _section(comparison: Comparison, run: Run, is_open: bool) -> str:
    drops = " ".join(in_words(run.dropped)) or "No reading was dropped."
    return "\n".join(
        [
            f"<details{' open' * is_open}><summary>{escape(str(run.policy))}</summary>",
            page.image(
                figures.track_map(comparison, run), "Map of sensors, track and error ellipses"
            ),
            "<h3>Error against time</h3>",
            page.image(figures.error_over_time(comparison, run), "Position error and its bound"),
            "<h3>Who was on when</h3>",
            page.image(figures.activity(run), "Active sensors against time"),
            f'<p class="key">{escape(drops)}</p></details>',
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
    return page.table(["Sensor", "Topic", *(str(run.policy) for run in runs)], *rows)

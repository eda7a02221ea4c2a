"""One self-contained HTML page for a comparison."""

from html import escape
from pathlib import Path

from sensorsel_ros.analysis import figures
from sensorsel_ros.analysis.dropped import in_words
from sensorsel_ros.analysis.importance import Importance, importance
from sensorsel_ros.analysis.player import player
from sensorsel_ros.analysis.removal import errors_without
from sensorsel_ros.analysis.runs import Comparison, Run
from sensorsel_ros.analysis.tables import for_people
from sensorsel_ros.analysis.verdict import explanation, verdict_of
from sensorsel_ros.common.progress import Progress
from sensorsel_ros.pages import page
from sensorsel_ros.scenario.scenario import Scenario

_LISTED = 200  # sensors in the table of use


def write_report(comparison: Comparison, path: Path) -> None:
    """Write the page. It needs no network, and only its moving map needs a script."""
    verdict = verdict_of(comparison)
    first = verdict.run
    scenario, runs = first.history.scenario, list(dict.fromkeys([first, *comparison.runs]))
    with Progress(len(runs) + 1, "section") as progress:
        sections = []
        for run in runs:
            sections.append(_section(comparison, run, run is first))
            progress.update()
        found = importance(scenario, comparison.reference, removes=bool(comparison.excerpt))
    if comparison.excerpt:
        found = found.tried(errors_without(comparison, first, found.spare))
    heading = f"Do not rely on this: {verdict.caution}" if verdict.caution else "Verdict"
    overview = "<h2>Accuracy against energy</h2>" + page.image(
        figures.accuracy_against_energy(comparison), "Error against sensors awake a step"
    )
    keys = [explanation(scenario), *comparison.descriptions]
    parts = [
        f"<h1>Sensor selection</h1><p>{escape(comparison.title)}: {first.summary.steps} steps of "
        f"{scenario.motion.dt:g} s, {len(scenario.sensor_ids)} sensors, from "
        f"{escape(Path(scenario.source).name)}.</p>",
        f'<div class="verdict{" caution" * bool(verdict.caution)}"><h2>{heading}</h2>',
        '<ul id="verdict">',
        *(f"<li>{escape(sentence)}</li>" for sentence in verdict.text),
        "</ul></div>",
        page.paragraphs(comparison.notes, "note"),
        player(comparison, first),
        *(page.table(*rows) for rows in for_people(comparison)),
        page.paragraphs(keys, "key"),
        _which_matter(scenario, found, is_doubtful=bool(verdict.caution)),
        *([overview, *sections] if len(sections) > 1 else [*sections, overview]),
        "<details><summary>Each sensor's worth and activations</summary>",
        _use_table(comparison, found),
        "</details>",
    ]
    page.write_page(path, comparison.title, parts)


def _which_matter(scenario: Scenario, found: Importance, *, is_doubtful: bool) -> str:
    caution = ["The verdict is in doubt, and so is this. Remove nothing yet."] * is_doubtful
    key = (
        "Expected errors are the scenario's, for one target and independent errors, with the best "
        "sensors awake. Removing sensors leaves less in reserve for one that fails."
    )
    return "\n".join(
        [
            '<h2>Which sensors matter</h2><div id="matter">',
            page.paragraphs(caution, "note"),
            page.paragraphs(found.in_words(scenario.sensor_ids), "finding"),
            "</div>",
            page.image(figures.coverage_map(scenario, found), "The error to expect over the site"),
            page.paragraphs([key], "key"),
        ]
    )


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


def _use_table(comparison: Comparison, found: Importance) -> str:
    runs, rows = comparison.runs, []
    sensors = runs[0].history.scenario.catalogue.sensors
    for place in (-found.alone.max(axis=1)).argsort(kind="stable")[:_LISTED]:
        name, growths = sensors[place].id, (f"{one - 1:+.0%}" for one in found.alone[place].clip(1))
        uses = (str(run.summary.activations[name]) for run in runs)
        rows.append([name, sensors[place].reading_topic, *growths, *uses])
    header = ["Sensor", "Topic", "Error without it, on the paths", "Over the site"]
    return page.table([*header, *(str(run.policy) for run in runs)], *rows)

"""One self-contained HTML page for a comparison."""

from html import escape
from pathlib import Path

import numpy as np

from sensorsel_ros.analysis import figures
from sensorsel_ros.analysis.dropped import in_words
from sensorsel_ros.analysis.importance import Importance, importance
from sensorsel_ros.analysis.player import player
from sensorsel_ros.analysis.removal import errors_without
from sensorsel_ros.analysis.runs import Comparison, Run
from sensorsel_ros.analysis.tables import for_people
from sensorsel_ros.analysis.verdict import explanation, verdict_of
from sensorsel_ros.pages import page
from sensorsel_ros.pages.layers import Layer, layered_map
from sensorsel_ros.pages.site import MAP_SCRIPT, plane
from sensorsel_ros.scenario.scenario import Scenario

_LISTED = 200  # sensors in the table of use
_WORST = 3.0  # times the error on the paths, at which the colour scale ends


def write_report(comparison: Comparison, path: Path) -> None:
    """Write the page. It needs no network, and only its maps need a script."""
    verdict = verdict_of(comparison)
    run = verdict.run
    scenario = run.history.scenario
    found = importance(scenario, comparison.reference, removes=bool(comparison.playback))
    if comparison.playback:
        found = found.tried(errors_without(comparison, run, found.spare))
    heading = f"Do not rely on this: {verdict.caution}" if verdict.caution else "Verdict"
    parts = [
        f"<h1>Sensor selection</h1><p>{escape(comparison.title)}: {run.summary.steps} steps of "
        f"{scenario.motion.dt:g} s, {len(scenario.sensor_ids)} sensors, from "
        f"{escape(Path(scenario.source).name)}.</p>",
        page.verdict(heading, verdict.text, is_doubtful=bool(verdict.caution)),
        page.paragraphs(comparison.notes, "note"),
        f"<script>{MAP_SCRIPT}</script>",
        player(comparison, run),
        *(page.table(*rows) for rows in for_people(comparison)),
        page.paragraphs([explanation(scenario), *comparison.descriptions], "key"),
        "<h2>Accuracy against energy</h2>",
        page.chart(figures.accuracy_against_energy(comparison), "Error against what a run spends"),
        _which_matter(comparison, scenario, found, is_doubtful=bool(verdict.caution)),
        _of_run(comparison, run),
        "<details><summary>Each sensor's worth and activations</summary>",
        _use_table(comparison, found),
        "</details>",
    ]
    page.write_page(path, comparison.title, parts)


def _which_matter(
    comparison: Comparison, scenario: Scenario, found: Importance, *, is_doubtful: bool
) -> str:
    caution = ["The verdict is in doubt, and so is this. Remove nothing yet."] * is_doubtful
    key = (
        "The map is the scenario's model, for one target and independent errors, with the best "
        "sensors awake. Removing sensors leaves less in reserve for one that fails."
    )
    spacing = np.ptp(found.places, axis=(0, 1)).max() / (max(*found.errors.shape, 2) - 1) or 1.0
    corners = found.places[[0, -1], [0, -1]] + np.array([[-spacing], [spacing]]) / 2
    layer = Layer("Error", "times that on the recorded paths", corners, found.errors, 0.0, _WORST)
    about = [
        f"Without {name}, the error would grow by {on_paths:.0%} on the recorded paths, and by "
        f"{over_site:.0%} over the site."
        for name, (on_paths, over_site) in zip(
            scenario.sensor_ids, found.alone.clip(1) - 1, strict=True
        )
    ]
    reference = comparison.reference
    paths = [plane(reference.positions[rows]) for _, rows in reference.paths()]
    return "\n".join(
        [
            '<h2>Which sensors matter</h2><div id="matter">',
            page.paragraphs(caution, "note"),
            page.paragraphs(found.in_words(scenario.sensor_ids), "finding"),
            "</div>",
            layered_map(
                scenario, [layer], about, paths=paths, path_words="recorded path", spare=found.spare
            ),
            page.paragraphs([key], "key"),
        ]
    )


def _of_run(comparison: Comparison, run: Run) -> str:
    drops = " ".join(in_words(run.dropped)) or "No reading was dropped."
    return "\n".join(
        [
            f"<h2>The run {escape(str(run.policy))}</h2><h3>Error against time</h3>",
            page.chart(figures.error_over_time(comparison, run), "Position error and its bound"),
            "<h3>Who was on when</h3>",
            page.chart(figures.activity(run), "Active sensors against time"),
            page.paragraphs([drops], "key"),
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

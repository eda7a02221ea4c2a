"""A comparison's report, as one self-contained HTML page."""

from html import escape
from pathlib import Path

import numpy as np

from sensorsel_ros.analysis import figures
from sensorsel_ros.analysis.dropped import describe_drops
from sensorsel_ros.analysis.importance import Importance, importance
from sensorsel_ros.analysis.player import player
from sensorsel_ros.analysis.removal import error_ratios_without
from sensorsel_ros.analysis.runs import Comparison, Run
from sensorsel_ros.analysis.tables import display_tables
from sensorsel_ros.analysis.verdict import explain_metrics, verdict_of
from sensorsel_ros.pages import page
from sensorsel_ros.pages.layers import Layer, layered_map
from sensorsel_ros.pages.site import MAP_SCRIPT, plane
from sensorsel_ros.scenario.scenario import Scenario

_MAX_TABLE_SENSORS = 200  # the most needed ones; this keeps a large site's page small
_COLOUR_SCALE_TOP = 3.0  # times the error on the paths, a little above what counts as poor


def write_report(comparison: Comparison, path: Path) -> None:
    """Write the page. It needs no network, and only its maps need a script."""
    verdict = verdict_of(comparison)
    run = verdict.featured_run
    scenario = run.history.scenario
    rating = importance(scenario, comparison.reference, find_spare=bool(comparison.playback))
    if comparison.playback:
        rating = rating.verified(error_ratios_without(comparison, run, rating.spare))

    is_unreliable = bool(verdict.caution)
    heading = f"Do not rely on this: {verdict.caution}" if is_unreliable else "Verdict"
    parts = [
        f"<h1>Sensor selection</h1><p>{escape(comparison.title)}: {run.summary.steps} steps of "
        f"{scenario.motion.dt:g} s, {len(scenario.sensor_ids)} sensors, from "
        f"{escape(Path(scenario.source).name)}.</p>",
        page.verdict(heading, verdict.text, is_warning=is_unreliable),
        page.paragraphs(comparison.notes, "note"),
        f"<script>{MAP_SCRIPT}</script>",
        player(comparison, run),
        *(page.table(*rows) for rows in display_tables(comparison)),
        page.paragraphs([explain_metrics(scenario), *comparison.descriptions], "key"),
        "<h2>Accuracy against energy</h2>",
        page.chart(figures.accuracy_against_energy(comparison), "Error against what a run spends"),
        _importance_section(comparison, scenario, rating, is_unreliable=is_unreliable),
        _run_section(comparison, run),
        "<details><summary>Each sensor's worth and activations</summary>",
        _sensor_table(comparison, rating),
        "</details>",
    ]
    page.write_page(path, comparison.title, parts)


def _importance_section(
    comparison: Comparison, scenario: Scenario, rating: Importance, *, is_unreliable: bool
) -> str:
    cautions = []
    if is_unreliable:
        cautions.append("The verdict is unreliable, and so is this. Remove nothing yet.")
    key = (
        "The map is the scenario's model, for one target and independent errors, with the best "
        "sensors awake. Removing sensors leaves less in reserve for one that fails."
    )
    increases = rating.ratios_without_each.clip(min=1) - 1
    captions = [
        f"Without {name}, the error would grow by {on_paths:.0%} on the recorded paths, and by "
        f"{over_site:.0%} over the site."
        for name, (on_paths, over_site) in zip(scenario.sensor_ids, increases, strict=True)
    ]
    reference = comparison.reference
    site_map = layered_map(
        scenario,
        [_coverage_layer(rating)],
        captions,
        paths=[plane(reference.positions[rows]) for _, rows in reference.paths()],
        path_legend="recorded path",
        spare=rating.spare,
    )
    return "\n".join(
        [
            '<h2>Which sensors matter</h2><div id="matter">',
            page.paragraphs(cautions, "note"),
            page.paragraphs(rating.sentences(scenario.sensor_ids), "finding"),
            "</div>",
            site_map,
            page.paragraphs([key], "key"),
        ]
    )


def _coverage_layer(rating: Importance) -> Layer:
    """Return the errors over the site. The image ends half a cell beyond the outer grid points."""
    longer_side = np.ptp(rating.grid, axis=(0, 1)).max()
    gap_count = max(*rating.relative_errors.shape, 2) - 1
    spacing = longer_side / gap_count or 1.0
    corners = np.array([rating.grid[0, 0] - spacing / 2, rating.grid[-1, -1] + spacing / 2])
    return Layer(
        title="Error",
        unit="times that on the recorded paths",
        corners=corners,
        values=rating.relative_errors,
        low=0.0,
        high=_COLOUR_SCALE_TOP,
    )


def _run_section(comparison: Comparison, run: Run) -> str:
    drops = " ".join(describe_drops(run.dropped)) or "No reading was dropped."
    return "\n".join(
        [
            f"<h2>The run {escape(str(run.policy))}</h2><h3>Error against time</h3>",
            page.chart(figures.error_over_time(comparison, run), "Position error and its bound"),
            "<h3>Who was on when</h3>",
            page.chart(figures.activity(run), "Active sensors against time"),
            page.paragraphs([drops], "key"),
        ]
    )


def _sensor_table(comparison: Comparison, rating: Importance) -> str:
    """Return a table of what removing each sensor would cost, and of its activations by run."""
    sensors = comparison.scenario.catalogue.sensors
    ratios = rating.ratios_without_each
    most_needed_first = np.argsort(-ratios.max(axis=1), kind="stable")
    rows = []
    for index in most_needed_first[:_MAX_TABLE_SENSORS]:
        sensor = sensors[index]
        increases = [f"{ratio - 1:+.0%}" for ratio in ratios[index].clip(min=1)]
        activations = [str(run.summary.activations[sensor.id]) for run in comparison.runs]
        rows.append([sensor.id, sensor.reading_topic, *increases, *activations])
    header = ["Sensor", "Topic", "Error without it, on the paths", "Over the site"]
    header += [str(run.policy) for run in comparison.runs]
    return page.table(header, *rows)

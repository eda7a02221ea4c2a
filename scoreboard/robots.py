"""The cases of robots with odometry: real drives among four anchors, and a simulated yard."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import default_rng

from scoreboard import yards
from scoreboard.cases import SMOOTH, Case, Document, Fit, Metrics, measure, read_document
from sensorsel_ros import Recording, calibrate

SURVEY = "survey"
"""Stands beside the methods: the anchors that `calibrate` finds, after a rigid fit."""

_SEEDS = 3
_STARTS = 3
_SHARE = 5  # One reading in so many is kept. The anchors take turns of four, so all are heard.


def cases(data: Path) -> Iterator[Case]:
    folder = data / "labyrinth"
    name = "robot, labyrinth"
    fit = Fit(f"{name}, drive1", partial(_fit_inputs, folder))
    real = partial(Case, trials=_STARTS, needs=folder, may_stop_early=True)
    yield real(f"{name}, drive2, as given", partial(_drive_trial, folder, 1))
    yield real(
        f"{name}, drive2, a fifth, calibrated without truth",
        partial(_drive_trial, folder, _SHARE),
        fit=fit,
    )
    survey = real(f"{name}, drive1, anchors unknown", partial(_survey_trial, folder))
    yield replace(survey, trials=1)

    simulated = partial(Case, trials=_SEEDS, may_stop_early=True)
    yield simulated("robot, outdoors, max error 1 m", partial(_outdoor_trial, True))
    yield simulated("robot, outdoors, max error 1 m, no odometry", partial(_outdoor_trial, False))


def _document(folder: Path) -> Document:
    return read_document(folder / "scenario.yaml") | {"odometry": {"topic": "odom"}}


def _recording(drive: Path) -> Recording:
    return Recording(drive / "readings.csv", odometry=drive / "odometry.csv")


def _fit_inputs(folder: Path) -> tuple[Document, list[Recording]]:
    return _document(folder), [_recording(folder / "drive1")]


def _drive_trial(folder: Path, share: int, start: int, fitted: Path | None) -> dict[str, Metrics]:
    """With only a share of the readings there is nothing to select, and all of those are used."""
    drive = folder / "drive2"
    rows = np.genfromtxt(drive / "readings.csv", None, delimiter=",", names=True, encoding="utf-8")
    recording = replace(_recording(drive), readings=rows[start::share], truth=drive / "truth.csv")
    methods = ("all", SMOOTH) if share > 1 else ("auto", "round_robin", "all", SMOOTH)
    return measure(fitted or _document(folder), recording, methods)


def _survey_trial(folder: Path, _start: int, _: Path | None) -> dict[str, Metrics]:
    document = _document(folder)
    true = np.array([sensor["position"] for sensor in document["sensors"]])
    for sensor in document["sensors"]:
        sensor["position"] = "unknown"
    fit = calibrate(document, [_recording(folder / "drive1")], maps=False)
    found = np.array([sensor["position"][:2] for sensor in fit.scenario.document.value["sensors"]])
    return {SURVEY: {"error": yards.rigid_error(found, true)}}


def _outdoor_trial(has_odometry: bool, seed: int, _: Path | None) -> dict[str, Metrics]:
    site = yards.outdoors(default_rng(seed))
    site.document["selection"].update(count=4, max_error=1.0)
    if not has_odometry:
        del site.document["odometry"]
    return measure(site.document, site.recording(has_odometry=has_odometry), ("auto",))

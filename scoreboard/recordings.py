"""The cases on public recordings. docs/benchmarks.md credits their authors.

No scenario is calibrated on the run that checks it. A trial starts a few steps later than the one
before, which changes the cold start and whose turn it is at each place.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from pathlib import Path
from typing import Any

from scoreboard.cases import (
    AS_GIVEN,
    SETTINGS,
    SMOOTH,
    WITH_TRUTH,
    Case,
    Document,
    Fit,
    Metrics,
    Setting,
    measure,
    read_document,
)
from sensorsel_ros import Recording

_STEPS_BETWEEN_STARTS = 7  # No site's number of sensors is a multiple, so the turns shift too.
_STARTS_WITH_ALL_ON = 2  # With no turns to shift, a start matters little, and these cost most.


@dataclass(frozen=True)
class Run:
    """A recording in a site's folder, or a part of one."""

    name: str
    folder: str
    start: float = 0.0
    end: float = inf
    calibrated_on: tuple[str, ...] = ()  # the names of other runs; with none, it is only tracked
    has_cases: bool = True  # False if it serves only for calibrating


@dataclass(frozen=True)
class Site:
    """A scenario, and the runs that were recorded with its sensors."""

    name: str
    folder: Path
    runs: tuple[Run, ...]
    scenario: Path
    starts: int = 3  # More are affordable where runs are short, and their errors vary more there.
    readings: str = "readings.csv"
    without: str = ""  # a sensor key to leave out of the scenario
    is_unlabelled: bool = False  # Such targets cannot be smoothed, nor calibrated without truth.

    def document(self) -> Document:
        document = read_document(self.scenario)
        for sensor in document["sensors"]:
            sensor.pop(self.without, None)
        return document

    def recording(self, run: Run) -> Recording:
        folder = self.folder / run.folder
        return Recording(folder / self.readings, folder / "truth.csv", start=run.start, end=run.end)


def _halves(folder: str, middle: float, *, tracks_first: bool = True) -> tuple[Run, ...]:
    first = Run("first half", folder, end=middle, has_cases=tracks_first)
    return first, Run("second half", folder, start=middle, calibrated_on=(first.name,))


def _pair(first: str, second: str) -> tuple[Run, ...]:
    """Return two runs, of which the second checks a calibration on the first."""
    return Run(first, first), Run(second, second, calibrated_on=(first,))


def _sites(data: Path, converted: Path) -> list[Site]:
    """`converted` holds the sets that state no licence, for whoever has converted them."""

    def site(name: str, runs: tuple[Run, ...], **changes: Any) -> Site:
        return replace(Site(name, data / name, runs, data / name / "scenario.yaml"), **changes)

    uwb = site("uwb", (Run("whole", "."),), readings="ranges.csv")
    walks = (
        Run("rectangular", "rectangular"),
        Run("straight_05", "straight_05"),
        Run("zigzagging", "zigzagging", calibrated_on=("rectangular", "straight_05")),
    )
    other_layout = data / "wifi" / "scenario_walk6.yaml"
    return [
        uwb,
        # Its biases were measured with this run's truth, which a new user does not have.
        replace(
            uwb,
            name="uwb without bias",
            runs=_halves(".", 67.5, tracks_first=False),
            without="bias",
        ),
        site("ble", walks, starts=4),
        site("wifi", _pair("walk1", "walk2")),
        site("wifi walk6", _halves("walk6", 445), folder=data / "wifi", scenario=other_layout),
        site(
            "cluster",
            _pair("clear", "blocked"),
            scenario=data / "cluster" / "clear" / "scenario.yaml",
        ),
        site("labyrinth", _pair("drive1", "drive2")),
        site(
            "campus",
            (
                Run("cycle1", "cycle1", has_cases=False),
                Run("november", "november", calibrated_on=("cycle1",)),
                Run("drive", "drive", calibrated_on=("cycle1",)),
            ),
        ),
        site("hydrophones", (Run("whole", "."), *_halves(".", 1040, tracks_first=False)), starts=4),
        site(
            "people",
            (
                Run("run1", "run1", calibrated_on=("run2",)),
                Run("run2", "run2", calibrated_on=("run1",)),
            ),
            folder=converted / "people",
            starts=4,
            is_unlabelled=True,
        ),
        site(
            "grid",
            (  # The first three hours have no truth.
                Run("walker a", "high_a", start=11_000, end=19_400, has_cases=False),
                Run("walker b", "high_b", start=11_000, end=14_600, calibrated_on=("walker a",)),
            ),
            folder=converted / "grid",
            scenario=converted / "grid" / "scenario.yaml",
        ),
    ]


def cases(data: Path, converted: Path) -> Iterator[Case]:
    for site in _sites(data, converted):
        settings = (AS_GIVEN, WITH_TRUTH) if site.is_unlabelled else SETTINGS
        for run in site.runs:
            for setting in settings if run.has_cases else ():
                if run.calibrated_on or not setting.is_calibrated:
                    yield Case(
                        name=f"{site.name}, {run.name}, {setting.name}",
                        trial=partial(_trial, site, run, setting),
                        trials=site.starts,
                        fit=_fit(site, run, setting) if setting.is_calibrated else None,
                        needs=site.folder,
                        may_stop_early=True,
                    )


def _fit(site: Site, run: Run, setting: Setting) -> Fit:
    name = f"{site.name}, {' and '.join(run.calibrated_on)}, {setting.name}"
    return Fit(name, partial(_fit_inputs, site, run.calibrated_on, setting))


def _fit_inputs(
    site: Site, names: tuple[str, ...], setting: Setting
) -> tuple[Document, list[Recording]]:
    recordings = [site.recording(run) for run in site.runs if run.name in names]
    if not setting.has_truth:
        recordings = [replace(recording, truth=None) for recording in recordings]
    return site.document(), recordings


def _trial(
    site: Site, run: Run, setting: Setting, start: int, fitted: Path | None
) -> dict[str, Metrics]:
    document = setting.applied(site.document())
    delay = start * _STEPS_BETWEEN_STARTS * document["motion"]["dt"]
    recording = site.recording(replace(run, start=run.start + delay))
    left_out = {SMOOTH} if site.is_unlabelled else set()
    if start >= _STARTS_WITH_ALL_ON:
        left_out = {"all", SMOOTH}
    methods = tuple(method for method in setting.methods if method not in left_out)
    return measure(fitted or document, recording, methods)

"""The cases of tags that share one radio channel: a simulated hall, and real walks overlaid."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import default_rng

from scoreboard.cases import Case, Document, Fit, Metrics, measure, read_document, summary_metrics
from sensorsel_ros import Recording, parse_scenario, simulate

METHODS = ("auto", "round_robin")

_SEEDS = 3
_STEPS = 100
_LIVELY, _SLOW = 0.1, 0.001  # q of a fifth of the tags, and of the others
_WALKERS = 8
_WALK = 150  # seconds of each
_OVERLAYS = 4


def cases(data: Path) -> Iterator[Case]:
    simulated = partial(Case, trials=_SEEDS, may_stop_early=True)
    yield simulated("channel, tags alike, 20 links", partial(_hall_trial, False))
    yield simulated("channel, a fifth lively, 20 links", partial(_hall_trial, True))

    folder = data / "wifi"
    yield Case(
        name="channel, wifi walks overlaid, a link a tag",
        trial=partial(_overlaid_trial, folder),
        trials=_OVERLAYS,
        fit=Fit("wifi, walk1, calibrated with truth", partial(_fit_inputs, folder)),
        needs=folder,
        may_stop_early=True,
    )


def hall(links: int, *, is_mixed: bool = False, tags: int = 100, seed: int = 0) -> Document:
    """Return tags with known starts at 10 Hz, among four times as many anchors 10 m apart."""
    random = default_rng(seed)
    side = 20 * tags**0.5
    places = random.uniform(0, side, (4 * tags, 2)).tolist()
    starts = random.uniform(0.1 * side, 0.9 * side, (tags, 2)).tolist()
    targets: list[Document] = [
        {"id": f"t{n}", "prior": {"mean": [x, 0, y, 0], "covariance": 0.01}}
        for n, (x, y) in enumerate(starts)
    ]
    for number, target in enumerate(targets if is_mixed else ()):
        target["motion"] = {"q": _SLOW if number % 5 else _LIVELY}
    anchor = {"type": "range", "noise": 0.01, "max_range": 20}
    return {
        "motion": {"model": "damped_velocity", "dt": 0.1, "q": _LIVELY, "time_constant": 10},
        "area": [[0, side], [0, side]],
        "targets": targets,
        "sensors": [{"id": f"s{n}", "position": at, **anchor} for n, at in enumerate(places)],
        "selection": {"horizon": 3, "links": links, "state_weights": [1, 0, 1, 0]},
    }


def _hall_trial(is_mixed: bool, seed: int, _: Path | None) -> dict[str, Metrics]:
    scenario = parse_scenario(hall(20, is_mixed=is_mixed, seed=seed))
    return {
        method: summary_metrics(
            simulate(scenario.with_selection(method=method), _STEPS, seed), frozenset()
        )
        for method in METHODS
    }


def _fit_inputs(folder: Path) -> tuple[Document, list[Recording]]:
    walk = Recording(folder / "walk1" / "readings.csv", folder / "walk1" / "truth.csv")
    return read_document(folder / "scenario.yaml"), [walk]


def _overlaid_trial(folder: Path, number: int, fitted: Path | None) -> dict[str, Metrics]:
    """Stretches of the second walk stand for tags that walk at the same time."""
    document = read_document(fitted or folder / "scenario.yaml")
    if fitted and "maps" in document:
        document["maps"] = str(fitted.parent / document["maps"])
    names = [f"tag{n}" for n in range(_WALKERS)]
    document["targets"] = names
    document["selection"] = {**document["selection"], "count": None, "links": _WALKERS}

    tables = [
        np.genfromtxt(folder / "walk2" / name, None, delimiter=",", names=True, encoding="utf-8")
        for name in ("readings.csv", "truth.csv")
    ]
    first, last = tables[0]["time"][[0, -1]]
    starts = np.floor(default_rng(number).uniform(first, last - _WALK, _WALKERS))
    readings, truth = (_overlaid(table, dict(zip(names, starts, strict=True))) for table in tables)
    return measure(document, Recording(readings, truth), METHODS)


def _overlaid(table: np.ndarray, starts: dict[str, float]) -> dict[str, np.ndarray]:
    """Return the columns of each tag's stretch of a table, moved to begin at the same time."""
    times = table["time"]
    parts = [table[(times >= start) & (times < start + _WALK)] for start in starts.values()]
    counts = list(map(len, parts))
    rows = np.concatenate(parts)
    columns = {name.removesuffix("0"): rows[name] for name in rows.dtype.names or ()}
    columns["time"] = columns["time"] - np.repeat(list(starts.values()), counts)
    columns["target"] = np.repeat(list(starts), counts)
    order = np.argsort(columns["time"], kind="stable")
    return {name: column[order] for name, column in columns.items()}

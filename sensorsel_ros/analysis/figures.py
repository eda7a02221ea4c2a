"""The report's charts."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from sensorsel_ros.analysis.runs import Comparison, Run
from sensorsel_ros.common.arrays import CHI2_95, Array

_POINTS = 3000  # per line; longer runs are thinned
_NAMED = 40  # sensors that get labels
_WIDTH = 9.0  # inches
_LONGEST_ID = 24  # letters


def _canvas(height: float, left: float = 0.75) -> Figure:
    """Return a figure with margins in inches. Finding those by layout would double its time."""
    figure = Figure(figsize=(_WIDTH, height))
    figure.subplots_adjust(left / _WIDTH, 0.5 / height, 1 - 0.15 / _WIDTH, 1 - 0.3 / height)
    return figure


def _literal(text: str) -> str:
    """Keep an id from being typeset as a formula."""
    return "".join(c for c in text if c.isprintable()).replace("$", r"\$")


def _seconds(run: Run) -> Array:
    """Return the time that has been played, so that pauses and skipped stretches take no room."""
    return run.history.scenario.motion.dt * np.arange(len(run.history))


def _thinned(run: Run) -> slice:
    return slice(None, None, 1 + len(run.history) // _POINTS)


def error_over_time(comparison: Comparison, run: Run) -> Figure:
    """The position error beside the filter's own bound on it."""
    figure, thin = _canvas(2.6), _thinned(run)
    axes, covariances = figure.subplots(), run.history.covariances
    errors = run.history.errors(comparison.reference)[0]
    widest = CHI2_95[covariances.shape[1]] * np.linalg.eigvalsh(covariances)[:, -1]
    steps, seconds = run.history.tracks.steps, _seconds(run)[thin]
    sums, counts = (np.bincount(steps, own, len(errors)) for own in (widest, None))
    bound = np.sqrt(sums / np.maximum(counts, 1)) * (comparison.metric.name == "RMSE")
    if bound.any():  # The filter gives none on GOSPA.
        axes.fill_between(seconds, bound[thin], color="C1", alpha=0.25, lw=0, label="95% bound")
    axes.plot(seconds, errors[thin], color="C0", lw=0.8, label="error")
    top = 1.2 * max(np.percentile(np.nan_to_num(errors), 99.5), np.percentile(bound, 95))
    label = f"{comparison.metric.step_name or 'position error'}, m"
    axes.set(xlabel="time, s", ylabel=label, ylim=(0, top or 1))
    axes.margins(x=0)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncol=2, fontsize=8, frameon=False)
    return figure


def activity(run: Run) -> Figure:
    """Who was on when, for the most used sensors."""
    ids, use = run.history.scenario.sensor_ids, np.array(list(run.summary.activations.values()))
    shown = np.sort(np.argsort(-use, kind="stable")[:_NAMED])
    row_of = {sensor: row for row, sensor in enumerate(shown.tolist())}
    columns = np.arange(len(run.history)) // (1 + len(run.history) // 800)
    image = np.zeros((len(shown), columns[-1] + 1))
    for column, active in zip(columns, run.history.active(), strict=True):
        image[[row_of[sensor] for sensor in active if sensor in row_of], column] += 1
    names = [_literal(ids[sensor][-_LONGEST_ID:]) for sensor in shown]
    figure = _canvas(1.0 + 0.16 * len(shown), left=0.3 + 0.09 * max(map(len, names)))
    axes = figure.subplots()
    extent = (0, _seconds(run)[-1] + run.history.scenario.motion.dt, len(shown) - 0.5, -0.5)
    axes.imshow(
        image / np.bincount(columns),
        "Greens",
        vmin=0,
        vmax=1.2,
        aspect="auto",
        extent=extent,
        interpolation="nearest",
    )
    axes.set_yticks(range(len(shown)), names, size=8)
    axes.set_xlabel("time, s" if len(ids) <= _NAMED else f"time, s (the {_NAMED} busiest sensors)")
    return figure


def accuracy_against_energy(comparison: Comparison) -> Figure:
    """Error against sensors awake per step, a line per method."""
    figure = _canvas(3.2)
    axes = figure.subplots()
    lines: dict[str, list[tuple[float, float]]] = {}
    for run in comparison.all_runs:
        limit, point = run.policy.max_error, (run.expense, comparison.error_of(run))
        lines.setdefault(run.policy.method + ", by max_error" * bool(limit), []).append(point)
        if limit:
            axes.annotate(f"{limit:g} m", point, (5, 5), textcoords="offset points", size=8)
    for number, (name, points) in enumerate(lines.items()):
        axes.plot(*zip(*sorted(points), strict=True), marker="os^Dv"[number % 5], label=name)
    is_alike = (comparison.runs[0].history.scenario.catalogue.cost == 1).all()
    has_links = any(run.slots is not None for run in comparison.runs)
    expense = "sensors awake a step" if is_alike else "energy a step"
    axes.set(
        xlabel="exchanges a step" if has_links else expense,
        ylabel=f"{comparison.metric.name if comparison.has_truth else 'expected error'}, m",
    )
    errors = [error for points in lines.values() for _, error in points]
    if min(errors) > 0 and max(errors) > 10 * min(errors):
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_ylim(0, 1.1 * max(errors) or 1)
    axes.set_xlim(left=0)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
    return figure

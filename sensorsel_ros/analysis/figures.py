"""The report's charts, as matplotlib figures."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from sensorsel_ros.analysis.runs import Comparison, Run
from sensorsel_ros.common.arrays import CHI2_95, Array

_WIDTH = 9.0  # inches, which is the page's width
_MAX_LINE_POINTS = 3000  # A longer run is thinned, as the chart has fewer pixels than this.
_MAX_ACTIVITY_COLUMNS = 800  # about one a pixel; a longer run has several steps in each
_MAX_ACTIVITY_ROWS = 40  # sensors, so that each row can have a label
_MAX_LABEL_LENGTH = 24  # characters from the end of an id, so that labels leave room for the chart
_MARKERS = "os^Dv"


def _new_figure(height: float, left_margin: float = 0.75) -> Figure:
    """Return a figure with fixed margins, in inches. Automatic layout would double its time."""
    figure = Figure(figsize=(_WIDTH, height))
    figure.subplots_adjust(
        left=left_margin / _WIDTH,
        bottom=0.5 / height,
        right=1 - 0.15 / _WIDTH,
        top=1 - 0.3 / height,
    )
    return figure


def _escaped_label(text: str) -> str:
    """Keep an id from being typeset as a formula."""
    printable = "".join(character for character in text if character.isprintable())
    return printable.replace("$", r"\$")


def _played_seconds(run: Run) -> Array:
    """Return each step's time (T,), in which pauses and skipped segments take no room."""
    return run.history.scenario.motion.dt * np.arange(len(run.history))


def error_over_time(comparison: Comparison, run: Run) -> Figure:
    """Plot the position error, over the filter's own 95% bound on it."""
    errors, _ = run.history.errors(comparison.reference)
    # The filter gives no bound on GOSPA.
    bound = _error_bound(run) if comparison.metric.name == "RMSE" else np.zeros(len(errors))
    shown = slice(None, None, 1 + len(run.history) // _MAX_LINE_POINTS)
    seconds = _played_seconds(run)[shown]

    figure = _new_figure(2.6)
    axes = figure.subplots()
    if bound.any():
        axes.fill_between(seconds, bound[shown], color="C1", alpha=0.25, lw=0, label="95% bound")
    axes.plot(seconds, errors[shown], color="C0", lw=0.8, label="error")
    # Percentiles keep the large values at a track's start from flattening the rest.
    top = 1.2 * max(np.percentile(np.nan_to_num(errors), 99.5), np.percentile(bound, 95))
    label = f"{comparison.metric.step_name or 'position error'}, m"
    axes.set(xlabel="time, s", ylabel=label, ylim=(0, top or 1))
    axes.margins(x=0)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncol=2, fontsize=8, frameon=False)
    return figure


def _error_bound(run: Run) -> Array:
    """Return the longest half axis of the 95% region in metres (T,), as an RMS over the tracks."""
    history = run.history
    covariances = history.covariances
    squared_half_axes = CHI2_95[covariances.shape[1]] * np.linalg.eigvalsh(covariances)[:, -1]
    steps = history.tracks.steps
    sums = np.bincount(steps, weights=squared_half_axes, minlength=len(history))
    track_counts = np.bincount(steps, minlength=len(history))
    return np.sqrt(sums / np.maximum(track_counts, 1))


def activity(run: Run) -> Figure:
    """Plot when each of the most used sensors was awake."""
    history = run.history
    ids = history.scenario.sensor_ids
    activations = np.array(list(run.summary.activations.values()))
    shown = np.sort(np.argsort(-activations, kind="stable")[:_MAX_ACTIVITY_ROWS])
    row_of = {sensor: row for row, sensor in enumerate(shown.tolist())}
    steps_per_column = 1 + len(history) // _MAX_ACTIVITY_COLUMNS
    columns = np.arange(len(history)) // steps_per_column  # of each step
    awake_steps = np.zeros((len(shown), columns[-1] + 1))
    for column, active in zip(columns, history.active(), strict=True):
        rows = [row_of[sensor] for sensor in active if sensor in row_of]
        awake_steps[rows, column] += 1

    labels = [_escaped_label(ids[sensor][-_MAX_LABEL_LENGTH:]) for sensor in shown]
    figure = _new_figure(1.0 + 0.16 * len(shown), left_margin=0.3 + 0.09 * max(map(len, labels)))
    axes = figure.subplots()
    duration = _played_seconds(run)[-1] + history.scenario.motion.dt
    axes.imshow(
        awake_steps / np.bincount(columns),
        "Greens",
        vmin=0,
        vmax=1.2,
        aspect="auto",
        extent=(0, duration, len(shown) - 0.5, -0.5),
        interpolation="nearest",
    )
    axes.set_yticks(range(len(shown)), labels, size=8)
    x_label = "time, s"
    if len(ids) > _MAX_ACTIVITY_ROWS:
        x_label += f" (the {_MAX_ACTIVITY_ROWS} busiest sensors)"
    axes.set_xlabel(x_label)
    return figure


def accuracy_against_energy(comparison: Comparison) -> Figure:
    """Plot each run's error against its cost a step, with a line for each method."""
    figure = _new_figure(3.2)
    axes = figure.subplots()
    lines: dict[str, list[tuple[float, float]]] = {}
    for run in comparison.all_runs:
        point = (run.cost, comparison.error_of(run))
        name = run.policy.method
        if limit := run.policy.max_error:
            name += ", by max_error"
            axes.annotate(f"{limit:g} m", point, (5, 5), textcoords="offset points", size=8)
        lines.setdefault(name, []).append(point)
    for index, (name, points) in enumerate(lines.items()):
        costs, line_errors = zip(*sorted(points), strict=True)
        axes.plot(costs, line_errors, marker=_MARKERS[index % len(_MARKERS)], label=name)

    error_name = comparison.metric.name if comparison.has_truth else "expected error"
    axes.set(xlabel=_cost_label(comparison), ylabel=f"{error_name}, m")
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


def _cost_label(comparison: Comparison) -> str:
    if comparison.has_links:
        return "exchanges a step"
    has_unit_costs = (comparison.scenario.catalogue.cost == 1).all()
    return "sensors awake a step" if has_unit_costs else "energy a step"

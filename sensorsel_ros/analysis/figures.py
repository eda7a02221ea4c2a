"""The report's figures."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from sensorsel_ros.analysis.importance import Importance
from sensorsel_ros.analysis.runs import Comparison, Run
from sensorsel_ros.common.arrays import CHI2_95, Array
from sensorsel_ros.metrics.points import Points
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.pages.site import ellipses, plane
from sensorsel_ros.scenario.scenario import Scenario

_POINTS = 3000  # per line; longer runs are thinned
_NAMED = 40  # sensors that get labels


def _canvas(height: float) -> Figure:
    return Figure(figsize=(9, height), constrained_layout=True)


def _literal(text: str) -> str:
    """Keep an id from being typeset as a formula."""
    return "".join(c for c in text if c.isprintable()).replace("$", r"\$")


def _seconds(run: Run) -> Array:
    return (run.history.stamps - run.history.stamps[0]) / NANOSECONDS


def _thinned(run: Run) -> slice:
    return slice(None, None, 1 + len(run.history) // _POINTS)


def track_map(comparison: Comparison, run: Run) -> Figure:
    """The field, the track and the reference, with a close-up in which ellipses can be seen."""
    figure, history = _canvas(4.6), run.history
    network, ids = history.scenario.network, history.scenario.sensor_ids
    tracks, truth = history.tracks, comparison.reference
    whole, close = figure.subplots(1, 2, gridspec_kw={"width_ratios": [3, 2]})
    steps, name = np.arange(len(history)), "truth" if comparison.has_truth else "all sensors"
    middle = steps[len(steps) // 2 :][:20]
    for axes, part, marked in (
        (whole, steps[_thinned(run)], steps[:: 1 + len(tracks.steps) // 25]),
        (close, middle, middle[::2]),
    ):
        axes.plot(*_lines(truth, part).T, color="k", lw=0.9, label=name, zorder=4)
        axes.plot(*_lines(tracks, part).T, color="C0", lw=1.6, alpha=0.7, label="estimate")
        rows = np.isin(tracks.steps, marked)
        _ellipses(axes, plane(tracks.positions[rows]), history.covariances[rows])
        axes.set(xlabel="x, m", ylabel="y, m")
        axes.set_aspect("equal", adjustable="datalim")
        axes.ticklabel_format(style="plain", useOffset=False)
    use = np.array(list(run.summary.activations.values()), dtype=float)
    sizes = (8 if len(ids) <= 400 else 1) + 110 * use / max(use.max(), 1)
    whole.scatter(*network.positions[:, :2].T, s=sizes, c="C2", label="sensor, by use")
    if network.sources:
        sources = np.array([source.position[:2] for source in network.sources])
        whole.scatter(*sources.T, marker="*", s=160, c="C3", label="interference", zorder=5)
    corners = whole.dataLim.get_points()
    whole.update_datalim(corners + 0.06 * np.ptp(corners, axis=0).max() * np.array([[-1], [1]]))
    whole.autoscale_view()
    whole.legend(loc="lower left", bbox_to_anchor=(0, 1), ncol=4, fontsize=8, frameon=False)
    close.set_title("20 steps, with 95% ellipses", size=9)
    return figure


def coverage_map(scenario: Scenario, found: Importance) -> Figure:
    """The error to expect over the site, and the sensors that are spare."""
    figure, positions = _canvas(4.2), scenario.network.positions[:, :2]
    axes, (x, y) = figure.subplots(), np.moveaxis(found.places, 2, 0)
    half = np.ptp(found.places, axis=(0, 1)).max() / (2 * max(*x.shape, 2) - 2) or 0.5
    extent = x.min() - half, x.max() + half, y.min() - half, y.max() + half
    top = 3 * np.nanmedian(found.errors)
    shown = axes.imshow(found.errors, "YlOrRd", origin="lower", extent=extent, vmin=0, vmax=top)
    figure.colorbar(shown, ax=axes, label="error to expect, m", shrink=0.8, format="%g")
    is_spare, size = np.isin(range(len(positions)), found.spare), 7 if len(positions) < 200 else 2
    axes.plot(*positions[~is_spare].T, "^", color="k", ms=size, label="sensor")
    if found.spare:
        axes.plot(
            *positions[is_spare].T, "o", color="k", mfc="w", ms=size, label="could be removed"
        )
    axes.use_sticky_edges = False
    axes.margins(0.04)
    axes.set(xlabel="x, m", ylabel="y, m")
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncol=2, fontsize=8, frameon=False)
    return figure


def _lines(points: Points, steps: Array) -> Array:
    """Return the paths at some steps, end to end, (M, 2), with NaN between them and in gaps."""
    parts, stride = [np.zeros((0, 2))], steps[1] - steps[0] if len(steps) > 1 else 1
    for _, rows in points.paths():
        rows = rows[np.isin(points.steps[rows], steps)]
        gaps = np.flatnonzero(np.diff(points.steps[rows]) > stride) + 1
        parts.append(np.insert(plane(points.positions[rows]), [0, *gaps], np.nan, axis=0))
    return np.vstack(parts)


def _ellipses(axes: Axes, centres: Array, covariances: Array) -> None:
    for centre, (*halves, angle) in zip(centres, ellipses(covariances), strict=True):
        width, height = 2 * np.array(halves)
        axes.add_patch(Ellipse(centre, width, height, angle=angle, fill=False, color="C1", lw=0.7))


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
    figure = _canvas(1.0 + 0.16 * len(shown))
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
    axes.set_yticks(range(len(shown)), [_literal(ids[sensor][:24]) for sensor in shown], size=7)
    axes.set_xlabel("time, s" if len(ids) <= _NAMED else f"time, s (the {_NAMED} busiest sensors)")
    return figure


def accuracy_against_energy(comparison: Comparison) -> Figure:
    """Error against sensors awake per step, a line per method."""
    figure = _canvas(3.2)
    axes = figure.subplots()
    lines: dict[str, list[tuple[float, float]]] = {}
    for run in comparison.all_runs:
        limit, point = run.policy.max_error, (run.energy, run.summary.error or 0.0)
        lines.setdefault(run.policy.method + ", by max_error" * bool(limit), []).append(point)
        if limit:
            axes.annotate(f"{limit:g} m", point, (5, 5), textcoords="offset points", size=8)
    for number, (name, points) in enumerate(lines.items()):
        axes.plot(*zip(*sorted(points), strict=True), marker="os^Dv"[number % 5], label=name)
    is_alike = (comparison.runs[0].history.scenario.catalogue.cost == 1).all()
    axes.set(
        xlabel="sensors awake a step" if is_alike else "energy a step",
        ylabel=f"{comparison.metric.name}, m",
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

"""Which sensors matter, and where the site is covered poorly, by the scenario's model.

An error ratio is the RMS error without some sensors over that with all of them. Ratios come in
pairs: one along the recorded paths, and one over the whole site.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sensorsel_ros.analysis.coverage import Coverage
from sensorsel_ros.analysis.dropped import name_sensors
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.numbers import short
from sensorsel_ros.metrics.points import Points
from sensorsel_ros.scenario.scenario import Scenario

MAX_SPARE_RATIO = 1.1
"""The error ratio below which sensors are spare. A run's error is seldom known better than that."""

_POOR_COVERAGE_RATIO = 2.0  # times the error on the paths; the report's sentences say "twice"
# These three bound the time that the report takes.
_MAX_PATH_POINTS = 100
_GRID_CELLS = 24  # along the longer side of the site
_MAX_REMOVAL_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Importance:
    """What removing sensors would cost, and the error to expect over the site."""

    ratios_without_each: Array  # (L, 2), if that sensor alone is removed
    spare: list[int]  # sensors that can all be removed together, the least missed first
    ratios_without_spare: Array  # (2,)
    grid: Array  # (rows, columns, 2): x and y over the site, in metres
    relative_errors: Array  # (rows, columns): the error over that on the paths; NaN off the area
    is_verified: bool = False  # on a recording; the model alone knows no jammer, budget or crowd
    measured_ratio: float | None = None  # of a run without the `spare` sensors
    rejected_ratio: float | None = None  # of a run without all the model's spare ones, if too high

    def verified(self, measured_ratios: Mapping[int, float]) -> "Importance":
        """Keep only as many spare sensors as a run could do without.

        `measured_ratios` are the error ratios of runs, by the number of sensors left out.
        """
        passed = [count for count, ratio in measured_ratios.items() if ratio < MAX_SPARE_RATIO]
        spare_count = max(passed, default=0)
        largest_count = max(measured_ratios, default=0)
        return replace(
            self,
            spare=self.spare[:spare_count],
            is_verified=True,
            measured_ratio=measured_ratios.get(spare_count),
            rejected_ratio=measured_ratios[largest_count] if spare_count < largest_count else None,
        )

    def sentences(self, ids: tuple[str, ...]) -> list[str]:
        """Say which sensors are spare, which is needed most, and where coverage is poor."""
        sentences = [self._describe_spare(ids)]
        if len(ids) > 1:
            sentences.append(self._describe_most_needed(ids))
        sentences.append(self._describe_coverage())
        return sentences

    def _describe_spare(self, ids: tuple[str, ...]) -> str:
        if not self.is_verified:
            return (
                "To learn which sensors could be removed, analyze a recording with all of them on."
            )
        if self.measured_ratio:
            names = name_sensors([ids[sensor] for sensor in sorted(self.spare)], 12)
            text = (
                f"{len(self.spare)} of {len(ids)} could be removed for good: {names}. Played "
                f"again without them, the run's error changes by {self.measured_ratio - 1:+.0%}."
            )
        else:
            text = f"No sensor could be removed for under {MAX_SPARE_RATIO - 1:.0%} more error."
        if self.rejected_ratio:
            increase = self.rejected_ratio - 1
            text += f" The model would spare more, but that cost {increase:.0%} in a run."
        elif self.spare:
            increase = max(self.ratios_without_spare[1] - 1, 0)
            text += f" Over the whole site it should grow by {increase:.0%}."
        return text

    def _describe_most_needed(self, ids: tuple[str, ...]) -> str:
        sensor = int(self.ratios_without_each.max(axis=1).argmax())
        increase = self.ratios_without_each.max() - 1
        return (
            f"By the model, {name_sensors([ids[sensor]])} would be missed most, "
            f"at {increase:.0%} more error."
        )

    def _describe_coverage(self) -> str:
        errors = self.relative_errors
        poor_share = (errors > _POOR_COVERAGE_RATIO).sum() / np.isfinite(errors).sum()
        if not poor_share:
            return "No place has twice the error that the recorded paths have."
        worst = np.nanargmax(errors)
        x, y = self.grid.reshape(-1, 2)[worst]
        return (
            f"{poor_share:.0%} of the site has over twice the error that the recorded paths have. "
            f"It is worst near x = {x:.1f}, y = {y:.1f}, with {short(errors.flat[worst], 2)} times."
        )


def importance(scenario: Scenario, visited: Points, *, find_spare: bool = True) -> Importance:
    """Rate the sensors by the model's errors, at the `visited` points and on a grid."""
    path = visited.positions[:: 1 + len(visited.positions) // _MAX_PATH_POINTS]
    grid, spacing = _site_grid(scenario, path)
    is_inside = scenario.contains(grid)
    if not is_inside.any():  # The site's corridors are too narrow for the grid.
        is_inside[:] = True
    if not len(path):
        path = grid[is_inside]
    states = scenario.motion.at_rest(np.vstack([path, grid[is_inside]]))
    coverage = Coverage(scenario, states, blur=spacing)

    all_sensors = np.ones(len(scenario.catalogue), dtype=bool)
    squared_errors = coverage.errors(all_sensors) ** 2  # (G,): the path's points, then the grid's
    # Column 0 sums over the path, and column 1 over the grid. Each point counts relative to its
    # own error, or those out of all sensors' reach would hide the rest.
    weights = np.repeat(np.eye(2), [len(path), is_inside.sum()], axis=0)
    weights /= squared_errors[:, None]
    baseline = squared_errors @ weights
    ratios_without_each = np.sqrt(coverage.sums_without_each(all_sensors, weights) / baseline)

    spare: list[int] = []
    ratios_without_spare = np.ones(2)
    if find_spare:
        spare, ratios_without_spare = _find_spare(coverage, weights, baseline, ratios_without_each)

    on_path = squared_errors[: len(path)]
    on_grid = squared_errors[len(path) :]
    relative_errors = np.full(is_inside.shape, np.nan)
    relative_errors[is_inside] = np.sqrt(on_grid / on_path.mean())
    grid_xy = np.pad(grid, ((0, 0), (0, 0), (0, 1)))[..., :2]  # In one dimension, y is 0.
    return Importance(ratios_without_each, spare, ratios_without_spare, grid_xy, relative_errors)


def _find_spare(
    coverage: Coverage, weights: Array, baseline: Array, removal_costs: Array
) -> tuple[list[int], Array]:
    """Remove the least missed sensors while both error ratios stay low (backward elimination).

    `baseline` (2,) is the squared errors with all sensors, summed with `weights` (G, 2).
    `removal_costs` (L, 2) rank the sensors in the first round. Returns the removed sensors in
    their order, and the ratios (2,) without them.
    """
    is_kept = np.ones(len(removal_costs), dtype=bool)
    spare: list[int] = []
    ratios = np.ones(2)
    for round_index in range(_MAX_REMOVAL_ROUNDS):
        if round_index.bit_count() == 1:  # Only in rounds 1, 2, 4, 8: this takes most of the time.
            removal_costs = coverage.sums_without_each(is_kept, weights) / baseline
        by_cost = np.argsort(removal_costs.max(axis=1), kind="stable")
        removable = [int(sensor) for sensor in by_cost if is_kept[sensor]][:-1]  # One must stay.
        if not removable:
            break

        # Try a quarter at once, or a large site would take too long. Halve the batch if it fails.
        batch_size = 1 + len(removable) // 4
        while batch_size:
            is_kept_in_trial = is_kept.copy()
            is_kept_in_trial[removable[:batch_size]] = False
            trial_ratios = np.sqrt(coverage.errors(is_kept_in_trial) ** 2 @ weights / baseline)
            if trial_ratios.max() < MAX_SPARE_RATIO:
                break
            batch_size //= 2
        if not batch_size:
            break
        is_kept = is_kept_in_trial
        ratios = trial_ratios
        spare += removable[:batch_size]
    return spare, ratios


def _site_grid(scenario: Scenario, path: Array) -> tuple[Array, float]:
    """Return the centres of a grid's cells (rows, columns, dims), and their spacing in metres.

    The grid covers the scenario's area, or else the sensors, the `path` (P, dims) and the prior.
    In three dimensions it lies at the path's median height.
    """
    dims = scenario.motion.dims
    grid_dims = min(dims, 2)
    prior_position = scenario.prior_mean[None, scenario.motion.position]
    if scenario.area is not None:
        low, high = scenario.area[:grid_dims].T
    else:
        points = np.vstack([scenario.network.positions[:, :dims], path, prior_position])
        low = np.nanmin(points, axis=0)[:grid_dims]
        high = np.nanmax(points, axis=0)[:grid_dims]

    longer_side = max(float((high - low).max()), 1.0)
    spacing = longer_side / _GRID_CELLS
    cell_counts = np.maximum(np.round((high - low) / spacing), 1)
    centres = [
        start + (end - start) * (np.arange(count) + 0.5) / count
        for start, end, count in zip(low, high, cell_counts, strict=True)
    ]
    row_count = int(cell_counts[1]) if grid_dims == 2 else 1
    grid = np.zeros((row_count, int(cell_counts[0]), dims))
    grid[..., :grid_dims] = np.stack(np.meshgrid(*centres), axis=-1)
    if dims > 2:
        visited = path if len(path) else prior_position
        grid[..., 2:] = np.median(visited[:, 2:])
    return grid, spacing

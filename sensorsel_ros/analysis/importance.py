"""Which sensors matter, and where the site is covered poorly, by the scenario's model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sensorsel_ros.analysis.coverage import Coverage
from sensorsel_ros.analysis.dropped import sensors_named
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.numbers import short
from sensorsel_ros.metrics.points import Points
from sensorsel_ros.scenario.scenario import Scenario

SPARE = 1.1  # times the error; a run's own error is seldom known better than that
_POOR = 2.0  # times the usual error
_ON_PATHS, _SIDE = 100, 24  # places that are tried; along the longer side of the site
_ROUNDS = 12  # of removal


@dataclass(frozen=True, eq=False)
class Importance:
    """Growths are factors on the error, (..., 2): where the targets went, and over the site."""

    alone: Array  # (L, 2), if one sensor is removed
    spare: list[int]  # sensors that can all go together, the least missed first
    together: Array  # (2,)
    places: Array  # (rows, columns, 2), x and y over the site
    errors: Array  # (rows, columns), there over the paths'; NaN outside the area
    is_tried: bool = False  # on a recording; the model alone knows no jammer, budget or crowd
    measured: float | None = None  # the growth of a run's error without them
    refuted: float | None = None  # the same, without all that the model had called spare

    def tried(self, growths: Mapping[int, float]) -> "Importance":
        """Keep the most that a run could do without, given its growth by how many were left out."""
        count = max((n for n, growth in growths.items() if growth < SPARE), default=0)
        refuted = growths[max(growths)] if count < max(growths, default=0) else None
        spare, measured = self.spare[:count], growths.get(count)
        return replace(self, spare=spare, is_tried=True, measured=measured, refuted=refuted)

    def _of_spare(self, ids: tuple[str, ...]) -> str:
        if not self.is_tried:
            return (
                "To learn which sensors could be removed, analyze a recording with all of them on."
            )
        text = f"No sensor could be removed for under {SPARE - 1:.0%} more error."
        if self.measured:
            names = sensors_named([ids[sensor] for sensor in sorted(self.spare)], 12)
            text = f"{len(self.spare)} of {len(ids)} could be removed for good: {names}."
            text += (
                f" Played again without them, the run's error changes by {self.measured - 1:+.0%}."
            )
        if self.refuted:
            return (
                f"{text} The model would spare more, but that cost {self.refuted - 1:.0%} in a run."
            )
        site = f" Over the whole site it should grow by {max(self.together[1] - 1, 0):.0%}."
        return text + site * bool(self.spare)

    def in_words(self, ids: tuple[str, ...]) -> list[str]:
        most, growth = int(self.alone.max(axis=1).argmax()), self.alone.max() - 1
        needed = (
            f"By the model, {sensors_named([ids[most]])} would be missed most, "
            f"at {growth:.0%} more error."
        )
        share = (self.errors > _POOR).sum() / np.isfinite(self.errors).sum()
        cover = "No place has twice the error that the recorded paths have."
        if share:
            worst = np.nanargmax(self.errors)
            x, y = self.places.reshape(-1, 2)[worst]
            cover = (
                f"{share:.0%} of the site has over twice the error that the recorded paths have. "
                f"It is worst near x = {x:.1f}, y = {y:.1f}, "
                f"with {short(self.errors.flat[worst], 2)} times."
            )
        return [self._of_spare(ids), *[needed] * (len(ids) > 1), cover]


def importance(scenario: Scenario, visited: Points, *, removes: bool = True) -> Importance:
    """Remove the sensors that are missed least, for as long as the error hardly grows."""
    path = visited.positions[:: 1 + len(visited.positions) // _ON_PATHS]
    grid, blur = _grid(scenario, path)
    inside = scenario.contains(grid)
    inside |= not inside.any()  # Its corridors are too narrow for the grid.
    path = path if len(path) else grid[inside]
    coverage = Coverage(scenario, scenario.motion.at_rest(np.vstack([path, grid[inside]])), blur)
    groups = np.repeat(np.eye(2), [len(path), inside.sum()], axis=0)  # (G, 2)
    is_kept = np.ones(len(scenario.catalogue), dtype=bool)
    squares = coverage.errors(is_kept) ** 2
    groups /= squares[:, None]  # Places count alike, or those out of reach would hide the rest.
    first, together = squares @ groups, np.ones(2)
    alone = costs = np.sqrt(coverage.without_each(is_kept, groups) / first)
    spare: list[int] = []
    for done in range(_ROUNDS * removes):
        if done.bit_count() == 1:  # Working the costs out anew is most of the time.
            costs = coverage.without_each(is_kept, groups) / first
        order = [s for s in np.argsort(costs.max(axis=1), kind="stable") if is_kept[s]][:-1]
        count = 1 + len(order) // 4  # Many at once, or a large site would take for ever.
        while count and order:
            trial = is_kept.copy()
            trial[order[:count]] = False
            if (growth := np.sqrt(coverage.errors(trial) ** 2 @ groups / first)).max() < SPARE:
                is_kept, together = trial, growth
                spare += map(int, order[:count])
                break
            count //= 2
        else:
            break
    errors = np.full(inside.shape, np.nan)
    errors[inside] = np.sqrt(squares[len(path) :] / squares[: len(path)].mean())
    places = np.pad(grid, ((0, 0), (0, 0), (0, 1)))[..., :2]
    return Importance(alone, spare, together, places, errors)


def _grid(scenario: Scenario, path: Array) -> tuple[Array, float]:
    """Return positions (rows, columns, dims) over the area or the sensors, and their spacing."""
    motion, axes = scenario.motion, min(scenario.motion.dims, 2)
    points = np.vstack(
        [
            scenario.network.positions[:, : motion.dims],
            path,
            scenario.prior_mean[None, motion.position],
        ]
    )
    low, high = np.nanmin(points, axis=0)[:axes], np.nanmax(points, axis=0)[:axes]
    if scenario.area is not None:
        low, high = scenario.area[:axes].T
    side = max(float((high - low).max()), 1.0) / _SIDE
    counts = np.maximum(np.round((high - low) / side), 1)
    lines = [
        a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(low, high, counts, strict=True)
    ]
    grid = np.zeros((int(counts[-1]) if axes > 1 else 1, int(counts[0]), motion.dims))
    grid[..., :axes] = np.stack(np.meshgrid(*lines), axis=-1)
    grid[..., 2:] = (
        np.median((path if len(path) else points[-1:])[:, 2:]) if motion.dims > 2 else 0.0
    )
    return grid, side

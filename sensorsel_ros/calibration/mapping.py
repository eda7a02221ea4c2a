"""Maps of the sensors' errors, and of where targets go, from walks and the plain model's fit.

A range that reads long also scatters more. So what is kriged is each error's normal score g, with

    error = Q(g) = deviation * g + skew(g),

as `model.error_shapes` has the skew. Q turns the predicted score back into an offset and a spread.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt

from sensorsel_ros.calibration.kriging import (
    Kernel,
    Kriging,
    Prediction,
    Series,
    fit_kernel,
    map_reach,
)
from sensorsel_ros.calibration.walks import MIN_READINGS, Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.effects.error_map import UNKNOWN, ErrorMap
from sensorsel_ros.model.floor import Floor
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario

Kernels = Mapping[int, Sequence[Kernel]]
"""For each value of the sensors of a type, by `Catalogue.group`."""

_NODES = 96**2  # in a map, which is finer than the cells of its readings
_DRAFT_SPACING = 2.5  # times the final one
_ALL_NODES = 4_000_000  # in all maps, for each value: 64 MB
_EVIDENT = np.log(20.0)  # the odds, for errors that depend on the place, that earn a sensor a map
_APART = 10**6  # steps between walks, so that no error lasts from one into the next
_VISITED_CELLS = 512  # along a side, at most
_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_WILD = 4.0  # deviations; an error counts for no more
_LEAST_OWN = 0.05  # of the fresh variance stays a sensor's own, whatever it shares with others


@dataclass(frozen=True, eq=False)
class _PlainError:
    """One value at k places, as the plain model has it."""

    variances: Array  # (k,), of all but the detours
    shared: float  # the part of those that it shares with other sensors
    wild_gain: float
    drift_gains: Array | float  # (k,), on the variance of its drift
    skew: Callable[[Array], Array]  # of scores (k, n)

    @classmethod
    def of(cls, network: Network, sensor: int, column: int, states: Array) -> "_PlainError":
        sensors, catalogue = np.full(len(states), sensor), network.catalogue
        (values, distances), points = network.expect(states, sensors), network.motion.point(states)
        gain, shared = catalogue.shapes.outlier_gains[sensor], network.split[1][sensor, column]
        variances = gain * network.own_noise(sensors, distances, points)[:, column, column]
        loadings = np.broadcast_to(network.drift_loadings(sensors, points), values.shape)[:, column]
        variances += catalogue.drift_variance[sensor, column] * loadings**2 + shared @ shared
        skew = catalogue.shapes.of_value(sensor, column).skew
        excess_ranges = network.excess_ranges(sensors, distances, points)[:, None]
        own = (lambda scores: skew(excess_ranges, scores)) if skew else np.zeros_like
        return cls(variances, float(shared @ shared), gain, loadings**2, own)

    def quantiles(self, scores: Array) -> Array:
        """Return Q(g), (k, n)."""
        return np.sqrt(self.variances)[:, None] * scores + self.skew(scores)

    def scores(self, errors: Array) -> Array:
        """Invert Q by bisection. The skew is never negative, which bounds g on both sides."""
        high = (errors / np.sqrt(self.variances))[:, None]
        low = high - self.skew(high) / np.sqrt(self.variances)[:, None]
        for _ in range(30):
            middle = (low + high) / 2
            is_above = self.quantiles(middle) > errors[:, None]
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return high[:, 0]

    def moments(self, means: Array, variances: Array) -> tuple[Array, Array]:
        """Return the errors' means and variances, given those of their scores, each (k,)."""
        errors = self.quantiles(means[:, None] + np.sqrt(variances)[:, None] * _SCORES)
        mean = np.average(errors, axis=1, weights=_WEIGHTS)
        return mean, np.average((errors - mean[:, None]) ** 2, axis=1, weights=_WEIGHTS)

    def layers(self, score: Prediction) -> Array:
        """Return the layers (4, k) under which the errors have the moments of predicted scores."""
        total = score.unknown + score.fresh + score.lasting
        mean, variance = self.moments(score.mean, total)
        plain_mean, plain_variance = self.moments(0 * total, np.ones(len(total)))
        unit = variance / total
        plain = score.unknown * unit / plain_variance
        fresh = score.fresh * unit
        fresh = np.maximum(fresh - (1 - score.unknown) * self.shared, _LEAST_OWN * fresh)
        offset = mean - np.sqrt(plain) * plain_mean
        return np.array(
            [offset, plain, fresh / self.wild_gain, score.lasting * unit / self.drift_gains]
        )


class Mapper:
    """The errors that a fitted scenario leaves on some walks."""

    def __init__(self, scenario: Scenario, walks: Sequence[Walk]) -> None:
        self._network, catalogue, motion = scenario.network, scenario.catalogue, scenario.motion
        rows = np.concatenate([walk.rows + place * _APART for place, walk in enumerate(walks)])
        sensors = np.concatenate([walk.sensors for walk in walks])
        values = np.concatenate([walk.values for walk in walks])
        states = np.concatenate([walk.states(motion) for walk in walks])
        self.series: dict[int, list[Series]] = {}
        # An error that other sensors share for the most part hides the place's.
        own_noise = np.einsum("lii->li", scenario.network.split[0]) + catalogue.drift_variance
        is_hidden = ((scenario.network.split[1] ** 2).sum(axis=2) > 10 * own_noise).any(axis=1)
        for sensor in sorted(set(sensors[~is_hidden[sensors]].tolist()) - scenario.network.jammed):
            own, kind = np.flatnonzero(sensors == sensor), catalogue.sensors[sensor].traits
            if len(own) >= MIN_READINGS and (kind.is_point or not kind.linear):
                self.series[sensor] = self._scored(sensor, states[own], rows[own], values[own])

    def _scored(self, sensor: int, states: Array, rows: Array, values: Array) -> list[Series]:
        network, sensors = self._network, np.full(len(states), sensor)
        errors = values - network.expect(states, sensors)[0]
        points, found = network.motion.point(states), []
        errors = network.catalogue.wrap(errors - network.displacement(points, sensors), sensors)
        for column in range(network.catalogue.sizes[sensor]):
            scores = _PlainError.of(network, sensor, column, states).scores(errors[:, column])
            found.append(Series(points[:, :2], rows * network.motion.dt, scores).tamed())
        return found

    def kernels(self) -> Kernels:
        groups: dict[int, list[list[Series]]] = {}
        for sensor, own in self.series.items():
            groups.setdefault(int(self._network.catalogue.group[sensor]), []).append(own)
        return {
            group: [fit_kernel(each, self._network.motion.dt) for each in zip(*own, strict=True)]
            for group, own in groups.items()
        }

    def maps(
        self,
        kernels: Kernels,
        sensors: Collection[int] | None = None,
        is_used: Callable[[Array], Array] | None = None,
        *,
        is_draft: bool = False,
    ) -> dict[str, ErrorMap]:
        """Map all sensors or some, if they have kernels, from all points (k, 2) or those used.

        A draft has fewer nodes. It is much quicker to make, and does for a check.
        """
        catalogue, found = self._network.catalogue, {}
        for sensor, series in self.series.items():
            own = kernels.get(catalogue.group[sensor])
            series = [one.part(is_used(one.points)) for one in series] if is_used else series
            is_wanted = sensors is None or sensor in sensors
            if own and is_wanted and len(series[0].errors) >= MIN_READINGS:
                found[catalogue.ids[sensor]] = self._map(sensor, series, own, is_draft)
        return {name: one for name, one in found.items() if one}

    def _map(
        self, sensor: int, series: Sequence[Series], kernels: Sequence[Kernel], is_draft: bool
    ) -> ErrorMap | None:
        network, points = self._network, series[0].points
        reach = map_reach(points, kernels)
        corner, widths = points.min(axis=0) - reach, np.ptp(points, axis=0) + 2 * reach
        spacing = float(np.sqrt(widths.prod() / min(_NODES, _ALL_NODES / len(network.catalogue))))
        fits = [Kriging(*pair, spacing) for pair in zip(series, kernels, strict=True)]
        if max(fit.evidence for fit in fits) < _EVIDENT:
            return None
        spacing *= _DRAFT_SPACING if is_draft else 1
        shape = np.ceil(widths / spacing).astype(int) + 1
        nodes = corner + spacing * np.indices(shape).reshape(2, -1).T
        states, layers = _states_at(network, nodes), []
        for column, fit in enumerate(fits):
            layers.append(
                _PlainError.of(network, sensor, column, states).layers(fit.predict(nodes, reach))
            )
        table = np.stack(layers, axis=-1).reshape(-1, *shape, len(fits)).astype(np.float32)
        table[:, [0, -1]] = table[:, :, [0, -1]] = UNKNOWN[:, None, None, None]
        own = network.catalogue.sensors[sensor]
        return ErrorMap(own.kind, own.position, own.rotation, corner, spacing, table)


def offset_gains(plain: Network, mapped: Network, walk: Walk) -> Array:
    """Return by how much maps lower each step's squared errors, (T,), in the plain deviations."""
    states, sensors, catalogue = walk.states(plain.motion), walk.sensors, plain.catalogue
    squares, variances = [], plain.moments(states, sensors)[1]
    for network in (plain, mapped):
        errors = catalogue.wrap(walk.values - network.moments(states, sensors)[0], sensors)
        squares.append(np.minimum(errors**2 / variances, _WILD**2).sum(axis=1))
    return np.bincount(walk.rows, squares[0] - squares[1], len(walk))


def _states_at(network: Network, nodes: Array) -> Array:
    """Return states at rest on nodes (G, 2). In space they are at the sensors' mean height."""
    heights = np.full(len(nodes), np.nan_to_num(network.positions[:, 2]).mean())
    return network.motion.at_rest(np.column_stack([nodes, heights])[:, : network.motion.dims])


def visited(motion: Motion, walks: Sequence[Walk], margin: float) -> Floor:
    """Return weights that are 1 within a margin of the paths, and fall off over one more."""
    points = np.vstack([walk.path[:, motion.position[:2]] for walk in walks])
    margin = max(margin, 3 * float(np.ptp(points, axis=0).max()) / _VISITED_CELLS)
    corner, side = points.min(axis=0) - 4 * margin, margin / 3
    is_empty = np.ones(((np.ptp(points, axis=0) + 8 * margin) / side).astype(int) + 1, dtype=bool)
    is_empty[tuple(((points - corner) / side).astype(int).T)] = False
    beyond = np.maximum(side * distance_transform_edt(is_empty) / margin - 1, 0.0)
    return Floor(corner, side, np.exp(-(beyond**2) / 2).round(2).astype(np.float32))

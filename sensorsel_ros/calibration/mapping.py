"""Build maps of each sensor's errors by position, and of where targets go.

The maps are made of the residuals that the base model (the fitted scenario, without maps) leaves.
A range that reads long also scatters more. So what is kriged is each error's normal score g, with

    error = Q(g) = deviation * g + skew(g),

where `model.error_shapes` gives the skew. Q turns a predicted score back into an offset and a
variance. This is known as trans-Gaussian kriging.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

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
"""By sensor type (`Catalogue.group`), a kernel for each value of a reading."""

PointFilter = Callable[[Array], Array]
"""Tells which of some points (k, 2) to use."""

_NODES_PER_MAP = 96**2  # which is finer than the cells in which its readings are averaged
_MAX_TOTAL_NODES = 4_000_000  # in all maps, which then take 64 MB for each value of a reading
_DRAFT_SPACING = 2.5  # times the final spacing of the nodes
_MIN_LOG_LIKELIHOOD_RATIO = np.log(20.0)  # for errors that depend on position, to make a map
_STEPS_BETWEEN_WALKS = 10**6  # so that no error is correlated in time from one into the next
# A shared error with so many times the variance of a sensor's own hides any pattern by position.
_DOMINANT_SHARED_RATIO = 10
_MIN_INDEPENDENT_SHARE = 0.05  # of the white variance stays, whatever a sensor shares with others
_OUTLIER_DEVIATIONS = 4.0  # An error counts for no more when maps are compared.
_BISECTION_ROUNDS = 30  # which narrow the bracket a billion times
_MAX_VISITED_CELLS = 512  # across the paths, in the map of where targets go
_QUADRATURE_NODES, _QUADRATURE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)  # Gauss-Hermite


@dataclass(frozen=True, eq=False)
class _BaseError:
    """The base model's error distribution for one value of one sensor, at k positions."""

    variances: Array  # (k,), of everything but the excess range
    shared_variance: float  # the part of those that it shares with other sensors
    tail_gain: float  # the factor by which heavy tails raise the white variance
    drift_gains: Array | float  # (k,), the factors on the variance of its drift
    skew: Callable[[Array], Array]  # the excess ranges at some normal scores (k, any)

    @classmethod
    def of(cls, network: Network, sensor: int, column: int, states: Array) -> _BaseError:
        catalogue = network.catalogue
        sensors = np.full(len(states), sensor)
        values, distances = network.expect(states, sensors)
        points = network.motion.point(states)

        tail_gain = catalogue.shapes.tail_gains[sensor]
        white = tail_gain * network.own_noise(sensors, distances, points)[:, column, column]
        drift_loadings = np.broadcast_to(network.drift_loadings(sensors, points), values.shape)
        drift_gains = drift_loadings[:, column] ** 2
        drift = catalogue.drift_variance[sensor, column] * drift_gains
        shared_loadings = network.split[1][sensor, column]
        shared = float(shared_loadings @ shared_loadings)

        skew = catalogue.shapes.of_value(sensor, column).skew
        excess_ranges = network.excess_ranges(sensors, distances, points)[:, None]
        skew_here = partial(skew, excess_ranges) if skew else np.zeros_like
        return cls(white + (drift + shared), shared, tail_gain, drift_gains, skew_here)

    def quantiles(self, scores: Array) -> Array:
        """Return Q(g) for normal scores (k, any)."""
        return np.sqrt(self.variances)[:, None] * scores + self.skew(scores)

    def normal_scores(self, errors: Array) -> Array:
        """Invert Q by bisection, for errors (k,). The skew is never negative, which brackets g."""
        high = (errors / np.sqrt(self.variances))[:, None]
        low = high - self.skew(high) / np.sqrt(self.variances)[:, None]
        for _ in range(_BISECTION_ROUNDS):
            middle = (low + high) / 2
            is_above = self.quantiles(middle) > errors[:, None]
            low = np.where(is_above, low, middle)
            high = np.where(is_above, middle, high)
        return high[:, 0]

    def moments(self, score_means: Array, score_variances: Array) -> tuple[Array, Array]:
        """Return the errors' means and variances, given those of their scores. All are (k,)."""
        scores = score_means[:, None] + np.sqrt(score_variances)[:, None] * _QUADRATURE_NODES
        errors = self.quantiles(scores)
        means = np.average(errors, axis=1, weights=_QUADRATURE_WEIGHTS)
        variances = np.average((errors - means[:, None]) ** 2, axis=1, weights=_QUADRATURE_WEIGHTS)
        return means, variances

    def layers(self, score: Prediction) -> Array:
        """Return an `ErrorMap`'s layers (4, k), which match the moments of the predicted scores."""
        score_variance = score.unmapped + score.white + score.temporal
        mean, variance = self.moments(score.mean, score_variance)
        base_mean, base_variance = self.moments(np.zeros(len(mean)), np.ones(len(mean)))
        scale = variance / score_variance  # from a score's variance to an error's

        base_share = score.unmapped * scale / base_variance
        offset = mean - np.sqrt(base_share) * base_mean
        # The filter adds the shared variance and applies the gains, so those are taken out here.
        white = score.white * scale
        independent = white - (1 - score.unmapped) * self.shared_variance
        white = np.maximum(independent, _MIN_INDEPENDENT_SHARE * white) / self.tail_gain
        drift = score.temporal * scale / self.drift_gains
        return np.array([offset, base_share, white, drift])


class Mapper:
    """Makes error maps from the residuals that a fitted scenario leaves on some walks."""

    def __init__(self, scenario: Scenario, walks: Sequence[Walk]) -> None:
        network = scenario.network
        catalogue = scenario.catalogue
        self._network = network
        rows = np.concatenate(
            [walk.rows + index * _STEPS_BETWEEN_WALKS for index, walk in enumerate(walks)]
        )
        sensors = np.concatenate([walk.sensors for walk in walks])
        values = np.concatenate([walk.values for walk in walks])
        states = np.concatenate([walk.states(scenario.motion) for walk in walks])

        independent_noise, shared_loadings = network.split
        independent = np.einsum("lii->li", independent_noise) + catalogue.drift_variance
        shared = (shared_loadings**2).sum(axis=2)
        is_mostly_shared = (shared > _DOMINANT_SHARED_RATIO * independent).any(axis=1)
        candidates = set(sensors[~is_mostly_shared[sensors]].tolist()) - network.jammed

        self._series: dict[int, list[Series]] = {}  # by sensor, one for each of its values
        for sensor in sorted(candidates):
            readings = np.flatnonzero(sensors == sensor)
            kind_definition = catalogue.sensors[sensor].kind_definition
            if len(readings) >= MIN_READINGS and (
                kind_definition.is_point or not kind_definition.linear
            ):
                self._series[sensor] = self._normal_score_series(
                    sensor, states[readings], rows[readings], values[readings]
                )

    def _normal_score_series(
        self, sensor: int, states: Array, rows: Array, values: Array
    ) -> list[Series]:
        network = self._network
        sensors = np.full(len(states), sensor)
        points = network.motion.point(states)
        errors = values - network.expect(states, sensors)[0]
        errors = network.catalogue.wrap(errors - network.displacement(points, sensors), sensors)
        all_series = []
        for column in range(network.catalogue.sizes[sensor]):
            scores = _BaseError.of(network, sensor, column, states).normal_scores(errors[:, column])
            series = Series(points[:, :2], rows * network.motion.dt, scores)
            all_series.append(series.with_outliers_clipped())
        return all_series

    def kernels(self) -> Kernels:
        """Fit a kernel for each value of each type, to all the sensors of that type."""
        by_group: dict[int, list[list[Series]]] = {}
        for sensor, series in self._series.items():
            by_group.setdefault(int(self._network.catalogue.group[sensor]), []).append(series)
        kernels = {}
        for group, by_sensor in by_group.items():
            by_value = zip(*by_sensor, strict=True)
            kernels[group] = [fit_kernel(series, self._network.motion.dt) for series in by_value]
        return kernels

    def maps(
        self,
        kernels: Kernels,
        sensors: Collection[int] | None = None,
        is_used: PointFilter | None = None,
        *,
        is_draft: bool = False,
    ) -> dict[str, ErrorMap]:
        """Return, by id, the maps of the sensors that have kernels and show a pattern.

        `sensors` and `is_used` may limit the sensors, and the readings. A draft has fewer nodes. It
        is much quicker to make, and good enough for cross-validation.
        """
        catalogue = self._network.catalogue
        maps = {}
        for sensor, all_series in self._series.items():
            sensor_kernels = kernels.get(catalogue.group[sensor])
            if not sensor_kernels or (sensors is not None and sensor not in sensors):
                continue
            if is_used:
                all_series = [series.part(is_used(series.points)) for series in all_series]
            if len(all_series[0].errors) < MIN_READINGS:
                continue
            if error_map := self._map(sensor, all_series, sensor_kernels, is_draft):
                maps[catalogue.ids[sensor]] = error_map
        return maps

    def _map(
        self, sensor: int, all_series: Sequence[Series], kernels: Sequence[Kernel], is_draft: bool
    ) -> ErrorMap | None:
        """Return one sensor's map, or None if none of its values shows a pattern."""
        network = self._network
        points = all_series[0].points
        reach = map_reach(points, kernels)
        corner = points.min(axis=0) - reach
        widths = np.ptp(points, axis=0) + 2 * reach
        node_count = min(_NODES_PER_MAP, _MAX_TOTAL_NODES / len(network.catalogue))
        spacing = float(np.sqrt(widths.prod() / node_count))
        fits = [
            Kriging(series, kernel, spacing)
            for series, kernel in zip(all_series, kernels, strict=True)
        ]
        if max(fit.log_likelihood_ratio for fit in fits) < _MIN_LOG_LIKELIHOOD_RATIO:
            return None

        if is_draft:
            spacing *= _DRAFT_SPACING
        shape = np.ceil(widths / spacing).astype(int) + 1
        nodes = corner + spacing * np.indices(shape).reshape(2, -1).T
        states = _states_at(network, nodes)
        by_value = [
            _BaseError.of(network, sensor, column, states).layers(fit.predict(nodes, reach))
            for column, fit in enumerate(fits)
        ]
        layers = np.stack(by_value, axis=-1).reshape(-1, *shape, len(fits)).astype(np.float32)
        # The outermost nodes stand for all that lies beyond the map.
        layers[:, [0, -1]] = UNKNOWN[:, None, None, None]
        layers[:, :, [0, -1]] = UNKNOWN[:, None, None, None]
        model = network.catalogue.sensors[sensor]
        return ErrorMap(model.kind, model.position, model.rotation, corner, spacing, layers)


def offset_gains(base: Network, mapped: Network, walk: Walk) -> Array:
    """Return by how much maps lower each step's squared residuals, (T,), in the base variances."""
    states = walk.states(base.motion)
    sensors = walk.sensors
    variances = base.moments(states, sensors)[1]

    def costs(network: Network) -> Array:
        errors = base.catalogue.wrap(walk.values - network.moments(states, sensors)[0], sensors)
        return np.asarray(np.minimum(errors**2 / variances, _OUTLIER_DEVIATIONS**2).sum(axis=1))

    return np.bincount(walk.rows, costs(base) - costs(mapped), len(walk))


def _states_at(network: Network, nodes: Array) -> Array:
    """Return states at rest on nodes (G, 2). In 3D they are at the sensors' mean height."""
    heights = np.full(len(nodes), np.nan_to_num(network.positions[:, 2]).mean())
    return network.motion.at_rest(np.column_stack([nodes, heights])[:, : network.motion.dims])


def visited_map(motion: Motion, walks: Sequence[Walk], margin: float) -> Floor:
    """Return weights that are 1 within `margin` metres of the paths.

    Beyond that they fall off as a Gaussian whose deviation is the margin. A margin is three cells.
    """
    points = np.vstack([walk.path[:, motion.position[:2]] for walk in walks])
    widths = np.ptp(points, axis=0)
    margin = max(margin, 3 * float(widths.max()) / _MAX_VISITED_CELLS)
    side = margin / 3
    corner = points.min(axis=0) - 4 * margin
    is_empty = np.ones(((widths + 8 * margin) / side).astype(int) + 1, dtype=bool)
    visited_cells = ((points - corner) / side).astype(int)
    is_empty[tuple(visited_cells.T)] = False
    margins_beyond = np.maximum(side * distance_transform_edt(is_empty) / margin - 1, 0.0)
    weights = np.exp(-(margins_beyond**2) / 2).round(2).astype(np.float32)
    return Floor(corner, side, weights)

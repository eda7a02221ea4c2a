"""The sensor model that filter, planner, simulator and calibration share.

Given where a target is, it says how likely a reading is (`sees`, `hears`, `occlusion_factors`),
and how its value is distributed (`observe`, `expect`, `moments`, `own_noise`, `drift_loadings`,
`excess_ranges`):

    z = effects(h(x)) + loading * drift + G w + v.

h is given by the sensor's type, w are standard normal signals that sensors share, and v is its own
noise, whose distribution is in `catalogue.shapes`. Methods take the indices of k sensors, each
padded to m values. Leading axes hold several targets, components of a belief, or steps. If each of
those has sensors of its own, then `sensors` has their last axes too, as (K, k).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from math import prod

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sensorsel_ros.common.arrays import Array, identity, lengths
from sensorsel_ros.model import sight
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.model.effects.base import Effect, Geometry
from sensorsel_ros.model.kinds.base import NEAREST, SensorKind, View
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.noise import Source, split_noise
from sensorsel_ros.model.pose import Pose

_DIFFERENCE_STEP = 1e-4
"""Metres, for numerical Jacobians. Rounding costs them only 1e-5, even in UTM coordinates."""

_EMISSION_DEVIATION = 20.0
"""The standard deviation of the unknown time of emission, as a distance in sizes of the site.

It is the last column of G. That is far more than any distance, so the prior is uninformative, and
small enough to leave ten significant digits.
"""

_MIN_TREE_PAIRS = 500_000  # of a point and a sensor, from which a k-d tree beats trying them all
_INVERSION_ROUNDS = 5  # of the fixed-point iteration that inverts effects which are not affine


@dataclass(frozen=True, eq=False)
class Observation:
    """k sensors, linearised. Each is padded to m values with zero rows of unit noise."""

    values: Array  # (..., k, m)
    jacobians: Array  # (..., k, m, n)
    noise: Array  # (..., k, m, m), each sensor's own
    shared: Array  # (k, m, r), its rows of G
    distances: Array  # (..., k), NaN for a sensor with no position
    points: Array  # (..., k or 1, 3), where the target is


@dataclass(frozen=True, eq=False)
class SensorModel:
    """L sensors as they stand at one time."""

    motion: Motion
    catalogue: Catalogue
    effects: tuple[Effect, ...]
    positions: Array  # (L, 3)
    rotations: Array  # (L, 3, 3), from each sensor's axes to the scenario's
    noise: Array  # (L, m, m)
    sources: tuple[Source, ...]
    joint_noise: Array | None

    def without(self, *effects: type[Effect]) -> SensorModel:
        """Return the model without some types of effect, so that they can be fitted anew."""
        kept = tuple(effect for effect in self.effects if type(effect) not in effects)
        return replace(self, effects=kept)

    def expect(self, states: Array, sensors: Array) -> tuple[Array, Array]:
        """Return the values (..., k, m) and distances (..., k) at states (..., k or 1, n)."""
        geometry, views = self._views(states, sensors)
        return self._values(geometry, views), geometry.distances

    def observe(self, states: Array, sensors: Array) -> Observation:
        """Linearise the sensors at one state (n,), or at states (..., k or 1, n)."""
        states = states[None] if states.ndim == 1 else states
        geometry, views = self._views(states, sensors)
        return Observation(
            values=self._values(geometry, views),
            jacobians=self._jacobians(states, geometry, views),
            noise=self._own_noise(geometry),
            shared=self.split[1].take(sensors, 0),
            distances=geometry.distances,
            points=geometry.points,
        )

    def moments(self, states: Array, sensors: Array, *, tails: bool = True) -> tuple[Array, Array]:
        """Return the values' means and variances, (..., k, m), with every kind of error in them.

        Without `tails`, outliers are left out of them.
        """
        geometry, views = self._views(states, sensors)
        shapes = self.catalogue.shapes
        means = self._values(geometry, views) + self.displacement(geometry.points, sensors)
        tail_factors = shapes.tail_gains[sensors, None] if tails else 1.0
        variances = np.einsum("...ii->...i", self._own_noise(geometry)) * tail_factors
        variances += self.drift_variances(sensors, geometry.points)
        variances += self.shared_variances[sensors]

        excess_ranges = self.excess_ranges(sensors, geometry.distances, geometry.points)
        skew_means, skew_variances = shapes.skew_moments(sensors, excess_ranges)
        means[..., 0] += skew_means
        variances[..., 0] += skew_variances
        return means, variances

    def own_noise(self, sensors: Array, distances: Array, points: Array) -> Array:
        """Return own noise (..., k, m, m) at distances (..., k) from points (..., k or 1, 3)."""
        return self._own_noise(self._geometry(sensors, points, distances))

    def drift_loadings(self, sensors: Array, points: Array) -> Array | float:
        """Return the values' slopes (..., k, m) in their drift, at points (..., k or 1, 3)."""
        if self.catalogue.is_affine:
            return 1.0
        geometry = self._geometry(sensors, points)
        return prod(effect.drift_loadings(geometry) for effect in self.effects)

    def drift_variances(self, sensors: Array, points: Array) -> Array:
        """Return the variances (..., k, m) that drift adds to the values at those points."""
        return self.catalogue.drift_variance[sensors] * self.drift_loadings(sensors, points) ** 2

    def excess_ranges(self, sensors: Array, distances: Array, points: Array) -> Array:
        """Return the mean excess range (..., k) of a blocked path, or 0 if it never is blocked."""
        excess_ranges = self.catalogue.shapes.excess_ranges(sensors, distances)
        if self.catalogue.is_affine:
            return excess_ranges
        geometry = self._geometry(sensors, points, distances)
        return excess_ranges * prod(effect.excess_gains(geometry) for effect in self.effects)

    def displacement(self, points: Array, sensors: Array) -> Array | float:
        """Return the bias (..., k, m) at some points of sensors whose readings are positions."""
        geometry = self._geometry(sensors, points)
        return sum(effect.displacement(geometry) for effect in self.effects)

    def gains(self, sensors: Array) -> Array | float:
        """Return the slopes (k, m) of the values in the ideal ones, by the affine effects."""
        gains: Array | float = 1.0
        for effect in self.effects:
            gains = gains * effect.gain(sensors)
        return gains

    def locate(self, sensor: int, measured: Array) -> Array:
        """Return the positions (M, dims) at which a sensor expects M readings, (M, m).

        The effects are inverted by iteration: the ideal values are corrected by what the effects
        make of them, less what was measured. One round is exact for affine effects.
        """
        description = self.catalogue.sensors[sensor]
        locate = description.kind_definition.locate
        assert locate is not None
        sensors = np.full(len(measured), sensor)
        pose = Pose(self.positions[sensor], self.rotations[sensor])
        ideal = measured
        if description.effects:
            rounds = 1 if self.catalogue.has_slopes[sensor] else _INVERSION_ROUNDS
            for _ in range(rounds):
                positions = locate(ideal[:, : description.size], pose, self.motion)
                geometry = self._geometry(
                    sensors, self.motion.point(self.motion.at_rest(positions))
                )
                ideal = ideal - (self._with_effects(ideal, geometry) - measured) / self.gains(
                    sensors
                )
        return locate(ideal[:, : description.size], pose, self.motion)

    def sees(self, points: Array, sensors: Array, deviations: Array | float = 0.0) -> Array:
        """Return the probability (..., k) that k sensors have points (..., k or 1, 3) in view.

        `deviations` are the points' standard deviations, in metres.
        """
        if not self.catalogue.is_limited:
            return np.ones(np.broadcast(points[..., 0], sensors).shape)
        offsets = points - self.positions[sensors]
        shares = sight.in_view_probabilities(
            self.catalogue, sensors, offsets, self.yaws[sensors], deviations
        )
        for floor, is_blind in self.catalogue.masks.items():
            if is_blind[sensors].any():
                masked = floor.around(points[..., :2], np.multiply.outer(deviations, np.ones(2)))
                shares = shares * (1 - masked * is_blind[sensors])
        return shares

    def within_reach(self, points: Array, margins: Array) -> tuple[Array, Array]:
        """Return the indices (P,) of points and (P,) of sensors that may see them, sorted by point.

        Each of the points (K, 3) may be off by its margin (K,), in metres. The first sensor is
        paired with every point, so that none goes without.
        """
        ranges = self.catalogue.max_range
        has_limits = np.isfinite(ranges).all() and np.isfinite(self.positions).all()
        if len(points) * len(ranges) < _MIN_TREE_PAIRS or not has_limits:
            is_far = cdist(points, self.positions) > ranges + margins[:, None]
            is_far[:, 0] = False
            return np.nonzero(~is_far)  # type: ignore[return-value]

        # The tree leaves out the first sensor, whose index in the tree would be -1.
        radii = ranges.max() + margins
        neighbours = KDTree(self.positions[1:]).query_ball_point(points, radii, return_sorted=True)
        rows = np.arange(len(points)).repeat([1 + len(near) for near in neighbours])
        tree_indices = chain.from_iterable((-1, *near) for near in neighbours)
        sensors = 1 + np.fromiter(tree_indices, int, len(rows))
        distances = lengths(points[rows] - self.positions[sensors])
        is_kept = (distances <= ranges[sensors] + margins[rows]) | (sensors == 0)
        return rows[is_kept], sensors[is_kept]

    def is_masked(self, sensor: int, positions: Array) -> Array:
        """Tell which positions (M, dims) lie where a sensor's readings are ignored."""
        masks = self.catalogue.sensors[sensor].detection.mask
        return sum((floor.at(positions) for floor in masks), np.zeros(len(positions))) > 0

    def hears(
        self,
        points: Array,
        sensors: Array,
        reach: Array | float = 1.0,
        deviations: Array | float = 0.0,
    ) -> Array:
        """Return the share (..., k) of `detection` that is left at points, in view and by falloff.

        The falloff is 1 / (1 + (distance / (reach * half_distance))^power), so the target is heard
        `reach` times as far as usual.
        """
        shares = self.sees(points, sensors, deviations)
        if not self.catalogue.has_falloff:
            return shares
        half_distance, power = self.catalogue.falloff[:, sensors]
        ratios = np.fmax(self._geometry(sensors, points).distances, NEAREST) / half_distance
        with np.errstate(over="ignore"):
            return shares / (1 + ratios**power / reach**power)

    def occlusion_factors(
        self, sensor: int, points: Array, deviations: Array, existence: Array
    ) -> Array:
        """Return the factor (T,) on a sensor's `detection` as targets (T, 3) occlude each other.

        Each has a standard deviation in metres, (T,), and a probability of `existence`, (T,).
        """
        radius, hidden_detection = self.catalogue.sensors[sensor].detection.occlusion
        if not radius:
            return np.ones(len(points))
        offsets = (points - self.positions[sensor])[:, :2]
        hidden = sight.occlusion_probabilities(offsets, deviations, existence, radius)
        loss_if_hidden = max(1 - hidden_detection / self.catalogue.detection[sensor], 0.0)
        return 1 - hidden * loss_if_hidden

    @cached_property
    def yaws(self) -> Array:
        """The heading of each sensor's x axis, (L,)."""
        return np.arctan2(self.rotations[:, 1, 0], self.rotations[:, 0, 0])

    @cached_property
    def split(self) -> tuple[Array, Array]:
        """Own noise (L, m, m) and G (L, m, r). Raises ValueError if they are not a covariance.

        G has columns for `joint_noise`, then for the interference sources, and then one for the
        time of emission, if arrivals are timed.
        """
        own_noise = self.noise
        count, width = own_noise.shape[:2]
        joint_loadings = np.zeros((count, width, 0))
        if self.joint_noise is not None:
            # What the effects add at every position counts as own noise while the total is split.
            min_variances = sum(
                (effect.least_variance(effect.parameters) for effect in self.effects),
                np.zeros((count, width)),
            )
            effect_noise = min_variances[..., None] * identity(width)
            own_noise, joint_loadings = split_noise(
                own_noise + effect_noise, self.joint_noise, self.catalogue.used
            )
            own_noise = own_noise - effect_noise
        columns = [source.loadings(self.positions, width) for source in self.sources]
        if self.catalogue.speed:
            site_size = max(self.catalogue.extent, 1.0)
            emission = np.zeros((count, width, 1))
            emission[self.catalogue.is_timed, 0] = _EMISSION_DEVIATION * site_size
            columns.append(emission)
        return own_noise, np.concatenate([joint_loadings, *columns], axis=2)

    @property
    def joint_signals(self) -> int:
        """How many of G's columns are of `joint_noise`. They come first."""
        source_columns = sum(source.root.shape[1] for source in self.sources)
        emission_columns = 1 if self.catalogue.speed else 0
        return max(self.split[1].shape[2] - source_columns - emission_columns, 0)

    @cached_property
    def shared_variances(self) -> Array:
        """What G adds to each value's variance, (L, m), but for the unknown time of emission."""
        _, loadings = self.split
        if self.catalogue.speed:
            loadings = loadings[..., :-1]
        return (loadings**2).sum(axis=2)

    @cached_property
    def white_noise(self) -> Array:
        """Own noise (L, m, m), without what effects add or is tracked as drift."""
        return self.split[0] * self.catalogue.white_share[:, None, None]

    def _geometry(self, sensors: Array, points: Array, distances: Array | None = None) -> Geometry:
        offsets = points - self.positions.take(sensors, 0)
        if distances is None:
            distances = np.maximum(lengths(offsets), NEAREST)
        return Geometry(sensors, points, offsets, distances, self.motion.dims)

    def _views(self, states: Array, sensors: Array) -> tuple[Geometry, list[_TypeView]]:
        """Return the geometry, and a `_TypeView` for each type of sensor among `sensors`."""
        catalogue = self.catalogue
        geometry = self._geometry(sensors, self.motion.point(states))
        views = []
        for number, (kind, parameters) in enumerate(catalogue.groups):
            members: Array | slice = slice(None)
            member_states = states
            if len(catalogue.groups) > 1:
                members = catalogue.group[sensors] == number
                if states.shape[-2] > 1 or sensors.ndim > 1:  # One state does not serve them all.
                    all_states = np.broadcast_to(
                        states, (*geometry.distances.shape, states.shape[-1])
                    )
                    member_states = all_states[..., members, :]
            member_sensors = sensors[members]
            if member_sensors.size:
                view = View(
                    self.motion,
                    member_states,
                    geometry.offsets[..., members, :],
                    geometry.distances[..., members],
                    self.rotations.take(member_sensors, 0),
                    parameters.take(catalogue.index_in_group[member_sensors], 0),
                )
                views.append((kind, members, view))
        return geometry, views

    def _values(self, geometry: Geometry, views: list[_TypeView]) -> Array:
        ideal = np.zeros((*geometry.distances.shape, self.catalogue.width))
        for kind, members, view in views:
            values = kind.measure(view)
            ideal[..., members, : values.shape[-1]] = values
        return self._with_effects(ideal, geometry)

    def _with_effects(self, values: Array, geometry: Geometry) -> Array:
        for effect in self.effects:
            values = effect.mean(values, geometry)
        return values

    def _jacobians(self, states: Array, geometry: Geometry, views: list[_TypeView]) -> Array:
        catalogue = self.catalogue
        size = self.motion.size
        if not catalogue.has_slopes[
            geometry.sensors
        ].all():  # Central differences then serve for all.
            # A new leading axis holds the step in each of the n states.
            shape = (size,) + (1,) * (states.ndim - 1) + (size,)
            steps = _DIFFERENCE_STEP * identity(size).reshape(shape)
            above, _ = self.expect(states + steps, geometry.sensors)
            below, _ = self.expect(states - steps, geometry.sensors)
            differences = catalogue.wrap(above - below, geometry.sensors)
            return np.moveaxis(differences, 0, -1) / (2 * _DIFFERENCE_STEP)
        jacobians = np.zeros((*geometry.distances.shape, catalogue.width, size))
        for kind, members, view in views:
            assert kind.slopes is not None
            slopes = kind.slopes(view)
            jacobians[..., members, : slopes.shape[-2], :] = slopes
        gains = self.gains(geometry.sensors)
        return jacobians if isinstance(gains, float) else gains[..., None] * jacobians

    def _own_noise(self, geometry: Geometry) -> Array:
        noise = self.white_noise.take(geometry.sensors, 0)
        for effect in self.effects:
            noise = effect.noise(noise, geometry)
        if noise.shape[:-2] != geometry.distances.shape:
            # Broadcast it, into a new array.
            noise = noise + np.zeros((*geometry.distances.shape, 1, 1))
        return noise


_TypeView = tuple[SensorKind, Array | slice, View]
"""A type, which of the k sensors are of it, and the target as those see it."""

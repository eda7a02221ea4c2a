"""The one model of the sensors that filter, planner, simulator and calibration all ask.

Given where a target is, it says how likely a reading is (`sees`, `hears`, `unhidden`), and how its
value is distributed (`observe`, `expect`, `moments`, `own_noise`, `drift_loadings`,
`excess_ranges`):

    z = effects(h(x)) + loading * drift + G w + v.

h is the sensor's type, w are unit signals that sensors share, and v is its own noise, whose shape
is in `catalogue.shapes`. Questions are about k sensors, each padded to m values. Leading axes hold
several targets, components of a belief, or steps. If each of those has sensors of its own, then
`sensors` has their last axes too, as (K, k).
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

_NUDGE = 1e-4  # metres, for numerical slopes; rounding costs them 1e-5 even in UTM coordinates
_ANY_OFFSET = 20.0
"""The deviation of an emission's offset, in sizes of the site. It is the last column of G.

That is far more than any distance, so it says nothing, and little enough to leave ten digits.
"""
_MANY_PAIRS = 500_000  # of a point and a sensor, from which a search tree beats trying them all
_INVERSIONS = 5  # rounds of undoing an effect that is not affine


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
        """Return the model that lacks some effects, as to fit them anew."""
        return replace(self, effects=tuple(one for one in self.effects if type(one) not in effects))

    def expect(self, states: Array, sensors: Array) -> tuple[Array, Array]:
        """Return the values (..., k, m) and distances (..., k) at states (..., k or 1, n)."""
        at, views = self._views(states, sensors)
        return self._values(at, views), at.distances

    def observe(self, states: Array, sensors: Array) -> Observation:
        """Linearise the sensors at one state (n,), or at states (..., k or 1, n)."""
        states = states[None] if states.ndim == 1 else states
        at, views = self._views(states, sensors)
        return Observation(
            values=self._values(at, views),
            jacobians=self._jacobians(states, at, views),
            noise=self._own_noise(at),
            shared=self.split[1].take(sensors, 0),
            distances=at.distances,
            points=at.points,
        )

    def moments(self, states: Array, sensors: Array, *, tails: bool = True) -> tuple[Array, Array]:
        """Return the values' means and variances, (..., k, m), with every kind of error in them.

        Without `tails`, they are those of the values that are not wild.
        """
        (at, views), shapes = self._views(states, sensors), self.catalogue.shapes
        means = self._values(at, views) + self.displacement(at.points, sensors)
        gains = shapes.outlier_gains[sensors, None] if tails else 1.0
        variances = np.einsum("...ii->...i", self._own_noise(at)) * gains
        variances += self.drift_variances(sensors, at.points)
        variances += self.shared_variances[sensors]
        skew = shapes.skew_moments(sensors, self.excess_ranges(sensors, at.distances, at.points))
        means[..., 0] += skew[0]
        variances[..., 0] += skew[1]
        return means, variances

    def own_noise(self, sensors: Array, distances: Array, points: Array) -> Array:
        """Return own noise (..., k, m, m) at distances (..., k) from points (..., k or 1, 3)."""
        return self._own_noise(self._geometry(sensors, points, distances))

    def drift_loadings(self, sensors: Array, points: Array) -> Array | float:
        """Return how much of each drift shows, (..., k, m), at points (..., k or 1, 3)."""
        if self.catalogue.is_affine:
            return 1.0
        at = self._geometry(sensors, points)
        return prod(effect.drift_loadings(at) for effect in self.effects)

    def drift_variances(self, sensors: Array, points: Array) -> Array:
        """Return the variances (..., k, m) of the drift that shows there."""
        return self.catalogue.drift_variance[sensors] * self.drift_loadings(sensors, points) ** 2

    def excess_ranges(self, sensors: Array, distances: Array, points: Array) -> Array:
        """Return the mean detour (..., k) of a range that is blocked, or 0 if it never is."""
        excess_ranges = self.catalogue.shapes.excess_ranges(sensors, distances)
        if self.catalogue.is_affine:
            return excess_ranges
        at = self._geometry(sensors, points, distances)
        return excess_ranges * prod(effect.excess_gains(at) for effect in self.effects)

    def displacement(self, points: Array, sensors: Array) -> Array | float:
        """Return what sensors whose readings are points add to some, (..., k, m)."""
        at = self._geometry(sensors, points)
        return sum(effect.displacement(at) for effect in self.effects)

    def gains(self, sensors: Array) -> Array | float:
        """Return the slopes (k, m) of the values in the ideal ones, by the affine effects."""
        gains: Array | float = 1.0
        for effect in self.effects:
            gains = gains * effect.gain(sensors)
        return gains

    def locate(self, sensor: int, measured: Array) -> Array:
        """Return the positions (M, dims) at which a sensor expects M readings, (M, m)."""
        own, sensors = self.catalogue.sensors[sensor], np.full(len(measured), sensor)
        assert own.traits.locate is not None
        pose, ideal = Pose(self.positions[sensor], self.rotations[sensor]), measured
        rounds = 1 if self.catalogue.has_slopes[sensor] else _INVERSIONS
        for _ in range(rounds if own.effects else 0):
            found = own.traits.locate(ideal[:, : own.size], pose, self.motion)
            at = self._geometry(sensors, self.motion.point(self.motion.at_rest(found)))
            ideal = ideal - (self._distorted(ideal, at) - measured) / self.gains(sensors)
        return own.traits.locate(ideal[:, : own.size], pose, self.motion)

    def sees(self, points: Array, sensors: Array, deviations: Array | float = 0.0) -> Array:
        """Return the chance (..., k) that k sensors have points (..., k or 1, 3) in view."""
        if not self.catalogue.is_limited:
            return np.ones(np.broadcast(points[..., 0], sensors).shape)
        offsets = points - self.positions[sensors]
        shares = sight.view_chances(
            self.catalogue, sensors, offsets, self.yaws[sensors], deviations
        )
        for floor, is_blind in self.catalogue.masks.items():
            if is_blind[sensors].any():
                masked = floor.around(points[..., :2], np.multiply.outer(deviations, np.ones(2)))
                shares = shares * (1 - masked * is_blind[sensors])
        return shares

    def within_reach(self, points: Array, margins: Array) -> tuple[Array, Array]:
        """Return the pairs (P,), (P,) of a point and a sensor that may see it, in that order.

        Each of the points (K, 3) may be off by its margin (K,), in metres. The first sensor is
        paired with every point, so that none goes without.
        """
        ranges = self.catalogue.max_range
        has_limits = np.isfinite(ranges).all() and np.isfinite(self.positions).all()
        if len(points) * len(ranges) < _MANY_PAIRS or not has_limits:
            is_far = cdist(points, self.positions) > ranges + margins[:, None]
            is_far[:, 0] = False
            return np.nonzero(~is_far)  # type: ignore[return-value]

        radii = ranges.max() + margins
        near = KDTree(self.positions[1:]).query_ball_point(points, radii, return_sorted=True)
        rows = np.arange(len(points)).repeat([1 + len(own) for own in near])
        sensors = 1 + np.fromiter(chain.from_iterable((-1, *own) for own in near), int, len(rows))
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

        The target is heard `reach` times as far as usual.
        """
        shares = self.sees(points, sensors, deviations)
        if not self.catalogue.has_falloff:
            return shares
        distance, power = self.catalogue.falloff[:, sensors]
        apart = np.fmax(self._geometry(sensors, points).distances, NEAREST) / distance
        with np.errstate(over="ignore"):
            return shares / (1 + apart**power / reach**power)

    def unhidden(self, sensor: int, points: Array, deviations: Array, existence: Array) -> Array:
        """Return the factor (T,) on a sensor's `detection` as targets (T, 3) hide each other."""
        radius, rest = self.catalogue.sensors[sensor].detection.occlusion
        if not radius:
            return np.ones(len(points))
        offsets = (points - self.positions[sensor])[:, :2]
        hidden = sight.hidden_chances(offsets, deviations, existence, radius)
        return 1 - hidden * max(1 - rest / self.catalogue.detection[sensor], 0.0)

    @cached_property
    def yaws(self) -> Array:
        """The heading of each sensor's x axis, (L,)."""
        return np.arctan2(self.rotations[:, 1, 0], self.rotations[:, 0, 0])

    @cached_property
    def split(self) -> tuple[Array, Array]:
        """Own noise (L, m, m) and G (L, m, r). Raises ValueError if they are no covariance."""
        own, loadings = self.noise, np.zeros((*self.noise.shape[:2], 0))
        if self.joint_noise is not None:
            least = sum(
                (e.least_variance(e.parameters) for e in self.effects), np.zeros(own.shape[:2])
            )
            floor = least[..., None] * identity(own.shape[1])
            own, loadings = split_noise(own + floor, self.joint_noise, self.catalogue.used)
            own = own - floor
        columns = [source.loadings(self.positions, own.shape[1]) for source in self.sources]
        if self.catalogue.speed:
            columns.append(np.zeros((*own.shape[:2], 1)))
            columns[-1][self.catalogue.is_timed, 0] = _ANY_OFFSET * max(self.catalogue.extent, 1.0)
        return own, np.concatenate([loadings, *columns], axis=2)

    @property
    def joint_signals(self) -> int:
        """How many of G's columns are of `joint_noise`. They come first."""
        of_sources = sum(source.root.shape[1] for source in self.sources)
        return max(self.split[1].shape[2] - of_sources - bool(self.catalogue.speed), 0)

    @cached_property
    def shared_variances(self) -> Array:
        """What G adds to each value's variance, (L, m), but for the unknown time of emission."""
        loadings = self.split[1]
        return (loadings[..., : loadings.shape[2] - bool(self.catalogue.speed)] ** 2).sum(axis=2)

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
        """Return where the target is, and for each type its places among `sensors` and its view."""
        catalogue, views = self.catalogue, []
        at = self._geometry(sensors, self.motion.point(states))
        for number, (kind, parameters) in enumerate(catalogue.groups):
            part: Array | slice = slice(None)
            own = states
            if len(catalogue.groups) > 1:
                part = catalogue.group[sensors] == number
                if states.shape[-2] > 1 or sensors.ndim > 1:
                    own = np.broadcast_to(states, (*at.distances.shape, states.shape[-1]))
                    own = own[..., part, :]
            if (chosen := sensors[part]).size:
                apart = at.offsets[..., part, :], at.distances[..., part]
                places = catalogue.place_in_group[chosen]
                settings = self.rotations.take(chosen, 0), parameters.take(places, 0)
                views.append((kind, part, View(self.motion, own, *apart, *settings)))
        return at, views

    def _values(self, at: Geometry, views: list[_TypeView]) -> Array:
        ideal = np.zeros((*at.distances.shape, self.catalogue.width))
        for kind, part, view in views:
            values = kind.measure(view)
            ideal[..., part, : values.shape[-1]] = values
        return self._distorted(ideal, at)

    def _distorted(self, values: Array, at: Geometry) -> Array:
        for effect in self.effects:
            values = effect.mean(values, at)
        return values

    def _jacobians(self, states: Array, at: Geometry, views: list[_TypeView]) -> Array:
        catalogue, size = self.catalogue, self.motion.size
        if not catalogue.has_slopes[at.sensors].all():  # Central differences then serve for all.
            nudges = _NUDGE * identity(size).reshape(size, *[1] * (states.ndim - 1), size)
            above, below = (self.expect(states + way * nudges, at.sensors)[0] for way in (1, -1))
            return np.moveaxis(catalogue.wrap(above - below, at.sensors), 0, -1) / (2 * _NUDGE)
        jacobians = np.zeros((*at.distances.shape, catalogue.width, size))
        for kind, part, view in views:
            assert kind.slopes is not None
            slopes = kind.slopes(view)
            jacobians[..., part, : slopes.shape[-2], :] = slopes
        gains = self.gains(at.sensors)
        return jacobians if isinstance(gains, float) else gains[..., None] * jacobians

    def _own_noise(self, at: Geometry) -> Array:
        noise = self.white_noise.take(at.sensors, 0)
        for effect in self.effects:
            noise = effect.noise(noise, at)
        if noise.shape[:-2] != at.distances.shape:
            noise = noise + np.zeros((*at.distances.shape, 1, 1))
        return noise


_TypeView = tuple[SensorKind, Array | slice, View]

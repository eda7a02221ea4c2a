"""A Poisson multi-Bernoulli filter, for targets whose readings have no labels.

Each of T tracks exists with the probability r. Undetected targets are a Poisson process with the
intensity u. Take a scan of M readings, with the detection probability d, the clutter intensity c,
and the likelihood g[t, j] of reading j under track t. Then

    w[t, j] = r d g / ((1 - r d) (c + d u[j])),    p[t, j] from `associate`,
    r' = sum of p[t, j] + (1 - that sum) r (1 - d) / (1 - r d),

and reading j starts a track with the probability that it is no track's, times d u / (c + d u).

Here r d and r d g are sums over the modes in `tracks.py`. A detector may also split one target into
two points, so c is the uniform clutter plus a Gaussian bump around every other track.
"""

from math import gamma, tau
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import ndtr

from sensorsel_ros.common.arrays import Array, inverse_and_determinant, symmetric, transpose
from sensorsel_ros.model.motion import NANOSECONDS, Motion
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS
from sensorsel_ros.tracking.intensity_grid import Grid
from sensorsel_ros.tracking.unlabelled.association import associate
from sensorsel_ros.tracking.unlabelled.detections import Detections
from sensorsel_ros.tracking.unlabelled.tracks import (
    BIRTH_WEIGHTS,
    FALSE_TARGET,
    MOVING,
    REAL,
    TINY,
    VISIBLE,
    Tracks,
)

CONFIRMATION_THRESHOLD = 0.5
"""A track is reported from this probability of existence on, which minimises the GOSPA metric."""

# Pruning
_NEGLIGIBLE = 1e-3  # a probability of existence, or of being in a sensor's view
_BELOW_BIRTH = 30.0
"""A track is dropped once its existence is negligible, and so many times below a new track's.

In much clutter a new track starts far below `_NEGLIGIBLE`, and must be given time.
"""
_RULED_OUT = 1e-7  # of a track's probability; with less, its false-target mode is dropped for good
_MAX_TRACKS = 4 * MAX_TARGETS  # tentative ones included
_AREA_MARGIN = 3.0  # standard deviations outside the area, where a track is kept but not reported
_MAX_OVERLAP = 2.0  # seconds for which two targets may seem to be inside each other, as they pass

# Robustness
_MAX_EXISTENCE = 1 - 1e-6  # as no number of misses could lower a probability of 1
_MAX_DETECTION = 0.99  # No sensor sees everything, and one miss must not end a track.
_MIN_CLUTTER = 0.01  # readings a scan, so that one stray reading starts no sure track
_STUDENT_DEGREES = 6  # of g. With Gaussian tails, each sharp turn or poor box would start a track.

# Each sensor's rate of split detections is learnt from counts of split points and of targets.
_SPLIT_PRIOR = np.array([1.0, 20.0])  # the counts that it starts with
_SPLIT_MEMORY = 500.0  # scans, over which they fade

_SURELY_FALSE = 0.99  # the probability from which a reading is reported as a false target's


class ScanFit(NamedTuple):
    """How well a scan fitted the tracks."""

    nis: float  # normalised innovations squared, summed by the probabilities of association
    associated: float  # the expected number of readings in that sum
    false_points: Array  # (F, dims), the readings of the sensor's known false targets


class _Innovations(NamedTuple):
    """M readings against the predictions of T tracks, in each mode."""

    errors: Array  # e = z - H x, (T, modes, M, dims)
    covariances: Array  # S = H P H' + R, (T, modes, M, dims, dims)
    inverses: Array  # S^-1
    determinants: Array  # det S, (T, modes, M)
    weighted_errors: Array  # S^-1 e
    squared_distances: Array  # e' S^-1 e, (T, modes, M)
    cross_covariances: Array  # P H', (T, modes, n, dims)


class MultiBernoulli:
    """The tracks, and the intensity of the targets that have not been detected."""

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.targets is not None and scenario.area is not None
        self._scenario = scenario
        self._targets = scenario.targets
        self._area = scenario.area
        motion = scenario.motion
        self._position = np.array(motion.position)
        # The prior's variances (n,), with 0 for the position: those of a target that starts to move
        is_position = motion.position_matrix.sum(axis=0)
        self._start_variances = np.diag(scenario.prior_covariance) * (1 - is_position)
        self.tracks = self._new_tracks(
            sensor=0,
            points=np.zeros((0, motion.dims)),
            noise=np.zeros((0, motion.dims, motion.dims)),
            existence=np.zeros(0),
        )

        self._grid = Grid(scenario)
        self._undetected = self._grid.anywhere(self._targets.expected)  # u, as a mass in each cell
        turnover_per_step = -np.expm1(-motion.dt / self._targets.turnover)
        self._birth_intensity = self._targets.expected * turnover_per_step / self._grid.volume
        self._pruning_threshold = _NEGLIGIBLE
        self._split_counts = np.zeros((len(scenario.catalogue), 2))  # as in `_SPLIT_PRIOR`

    def predict(self, nanoseconds: int) -> None:
        """Let time pass, in which targets move, leave and arrive."""
        seconds = nanoseconds / NANOSECONDS
        tracks = self.tracks
        tracks.predict(self._scenario.motion, nanoseconds, self._start_variances)
        survival = np.exp(-seconds / self._targets.stay)
        tracks.probabilities[:, REAL] *= (survival * self.inside(_AREA_MARGIN))[:, None, None]
        tracks.probabilities[:, FALSE_TARGET, VISIBLE] *= survival

        remaining = np.exp(-seconds / self._targets.turnover)
        births = self._grid.anywhere(self._targets.expected * (1 - remaining))
        self._undetected = remaining * self._grid.moved(self._undetected) + births

    def inside(self, margin: float = 0.0) -> Array:
        """Return each track's probability (T,) of lying in the area, widened by `margin` sigmas."""
        position = self._position
        means, covariances = self.tracks.moments()
        deviations = np.sqrt(covariances[:, position, position])
        low, high = (self._area.T[:, None] - means[:, position]) / deviations
        by_axis = ndtr(high + margin) - ndtr(low - margin)
        free_space = self._scenario.free
        if free_space is None:
            return by_axis.prod(axis=1)

        # A floor plan takes the place of the first two axes.
        in_plane = free_space.around(means[:, position[:2]], max(margin, 1) * deviations[:, :2])
        if margin:  # Any free space within the margin will do.
            in_plane = in_plane > 1e-6
        return by_axis[:, 2:].prod(axis=1) * in_plane

    def update(self, network: Network, sensor: int, scan: Detections, age: float) -> ScanFit:
        """Fuse a scan of M readings that was taken `age` seconds ago."""
        detection = min(network.catalogue.detection[sensor], _MAX_DETECTION)  # d
        clutter = max(network.catalogue.sensors[sensor].detection.clutter, _MIN_CLUTTER)
        clutter /= self._grid.volume_in_view(network, sensor)  # c
        birth_existence = detection * self._birth_intensity / clutter
        self._pruning_threshold = min(self._pruning_threshold, birth_existence / _BELOW_BIRTH)

        # The likelihoods, for the T tracks that the sensor may see
        in_view, visibility = self._in_view(network, sensor)
        prior = self.tracks.select(in_view)
        jacobian, noise = _measurement_model(network.motion, scan.noise, age)
        innovations = _innovations(prior, jacobian, noise, scan.points)
        detected = prior.probabilities[..., VISIBLE] * detection * visibility  # r d, (T, modes)
        missed = 1 - detected.sum(axis=1)  # 1 - r d, (T,)
        densities = _student_density(innovations.squared_distances, network.motion.dims)
        likelihoods = detected[..., None] * densities / np.sqrt(innovations.determinants) + TINY

        # The intensity (M,) of what else a reading may be: clutter, a new target or a split point
        births = detection * self._grid.density(self._undetected, scan.points) * scan.odds  # d u
        splits_by_track = self._split_intensities(sensor, detected, innovations) * scan.odds
        splits = splits_by_track.sum(axis=0)
        background = clutter + BIRTH_WEIGHTS.sum() * births + splits

        # Averaging over the associations draws near tracks together until they coalesce. So there
        # are two sets of them, along a first axis. The weights w give the probabilities. The states
        # follow w^2, which favours the likeliest association and keeps the tracks apart.
        alternatives = np.fmax(background - splits_by_track, clutter)  # less the track's own splits
        weights = likelihoods.sum(axis=1) * scan.odds / missed[:, None] / alternatives  # (T, M)
        associations, unassociated = associate(np.array([weights, weights**2]))
        by_mode = associations[:, :, None] * likelihoods / likelihoods.sum(axis=1, keepdims=True)

        undetected = prior.probabilities.copy()  # r (1 - d), (T, modes, 2)
        undetected[..., VISIBLE] -= detected
        miss_factors = np.maximum(1 - associations.sum(axis=2), 0.0) / missed  # (2, T)
        # The existence after a miss is squared like w, or else no faint track would move.
        miss_factors[1] *= undetected.sum(axis=(1, 2)) / missed
        posterior = miss_factors[..., None, None] * undetected  # (2, T, modes, 2)
        posterior[..., VISIBLE] += by_mode.sum(axis=3)
        self.tracks.probabilities[in_view] = _MAX_EXISTENCE * posterior[0]
        reading_weights = by_mode[1] / (posterior[1].sum(axis=2, keepdims=True) + TINY)
        self._update_states(in_view, innovations, reading_weights)

        self._split_counts[sensor] *= 1 - 1 / _SPLIT_MEMORY
        self._split_counts[sensor] += unassociated[0] @ (splits / background), associations[0].sum()
        existence = unassociated[0] * births / background
        self._add_and_prune(self._new_tracks(sensor, scan.points, noise, existence))
        self._grid.look(self._undetected, network, sensor, detection)
        return _scan_fit(scan, innovations, by_mode[0])

    def _update_states(self, indices: Array, innovations: _Innovations, weights: Array) -> None:
        """Update some tracks' Gaussians as probabilistic data association (PDA) does.

        `weights` b, (T, modes, M), are the readings' probabilities given a track and its mode. With
        y = S^-1 e for each reading, and s = sum of b y,

            x' = x + P H' s,    P' = P + P H' (sum of b (y y' - S^-1) - s s') H P.
        """
        weights = weights[..., None]
        weighted = weights * innovations.weighted_errors
        shift = weighted.sum(axis=2)
        change = transpose(weighted) @ innovations.weighted_errors
        change -= shift[..., None] * shift[..., None, :]
        change -= (weights[..., None] * innovations.inverses).sum(axis=2)
        cross = innovations.cross_covariances
        self.tracks.means[indices] += (cross @ shift[..., None])[..., 0]
        self.tracks.covariances[indices] += symmetric(cross @ change @ transpose(cross))

    def _split_intensities(self, sensor: int, detected: Array, innovations: _Innovations) -> Array:
        """Return the intensity (T, M) of each track's extra points, at each reading."""
        errors = innovations.errors
        dims = errors.shape[-1]
        extent = (self._targets.size / 2) ** 2 * np.eye(dims)  # the covariance of a target's body
        inverses, determinants = inverse_and_determinant(innovations.covariances + extent)
        squared_distances = (errors * (inverses @ errors[..., None])[..., 0]).sum(axis=3)
        densities = np.exp(-squared_distances / 2) / np.sqrt(tau**dims * determinants)
        split_count, target_count = _SPLIT_PRIOR + self._split_counts[sensor]
        return split_count / target_count * (detected[..., None] * densities).sum(axis=1)

    def _in_view(self, network: Network, sensor: int) -> tuple[Array, Array]:
        """Return the indices (T,) of the tracks that a sensor may see, and how likely, (T, modes).

        That allows for its range and its field of view, and for targets that hide each other.
        """
        tracks = self.tracks
        position = self._position
        means, covariances = tracks.moments(slice(None))
        points = network.motion.point(means)
        deviations = np.sqrt(covariances[:, position, position].sum(axis=1) / len(position))
        covered = network.hears(points[:, None], np.array([sensor]), 1.0, deviations[:, None])[:, 0]
        indices = np.flatnonzero(covered > _NEGLIGIBLE)
        unoccluded = network.occlusion_factors(
            sensor, points[indices], deviations[indices], tracks.existence[indices]
        )
        visibility = np.repeat((covered[indices] * unoccluded)[:, None], len(BIRTH_WEIGHTS), axis=1)
        visibility[tracks.birth_sensors[indices] != sensor, FALSE_TARGET] = 0.0
        return indices, visibility

    def _new_tracks(self, sensor: int, points: Array, noise: Array, existence: Array) -> Tracks:
        """Return a track at each of M points, (M, dims), given their noise and existence (M,)."""
        count = len(points)
        modes = len(BIRTH_WEIGHTS)
        size = len(self._start_variances)
        probabilities = np.zeros((count, modes, 2))
        probabilities[..., VISIBLE] = _MAX_EXISTENCE * existence[:, None] * BIRTH_WEIGHTS
        means = np.zeros((count, modes, size))
        means[:, MOVING] = self._scenario.prior_mean
        means[..., self._position] = points[:, None]
        covariances = np.zeros((count, modes, size, size))
        covariances[:, MOVING] = np.diag(self._start_variances)
        covariances[..., self._position[:, None], self._position] = noise[:, None]
        return Tracks(
            probabilities=probabilities,
            means=means,
            covariances=covariances,
            birth_sensors=np.full(count, sensor),
            overlap_seconds=np.full(count, _MAX_OVERLAP),  # One born inside another gets no grace.
            numbers=np.zeros(count, int),
        )

    def _add_and_prune(self, new_tracks: Tracks) -> None:
        """Add new tracks, and drop the unlikely tracks and modes."""
        tracks = self.tracks.joined(new_tracks)
        totals = tracks.probabilities.sum(axis=(1, 2))
        is_ruled_out = tracks.probabilities[:, FALSE_TARGET].sum(axis=1) < _RULED_OUT * totals
        tracks.probabilities[is_ruled_out, FALSE_TARGET] = 0.0
        kept = np.flatnonzero(totals > self._pruning_threshold)
        if len(kept) > _MAX_TRACKS:
            kept = np.sort(kept[np.argsort(-totals[kept])[:_MAX_TRACKS]])
        self.tracks = tracks.select(kept)

    def drop_duplicates(self, seconds: float) -> None:
        """End each confirmed track that stays inside an older one, as two bodies cannot overlap.

        `seconds` is the time since the last call.
        """
        tracks = self.tracks
        confirmed = np.flatnonzero(tracks.existence > CONFIRMATION_THRESHOLD)
        means, _ = tracks.moments()
        tree = cKDTree(means[confirmed][:, self._position])
        overlapping_pairs = tree.query_pairs(self._targets.size, output_type="ndarray")
        younger = confirmed[overlapping_pairs[:, 1]]
        change = np.where(np.isin(confirmed, younger), seconds, -seconds)
        overlaps = tracks.overlap_seconds
        overlaps[confirmed] = np.maximum(overlaps[confirmed] + change, 0.0)
        tracks.probabilities[overlaps > _MAX_OVERLAP] = 0.0


def _measurement_model(motion: Motion, noise: Array, age: float) -> tuple[Array, Array]:
    """Return H (dims, n) and R (M, dims, dims) of positions measured `age` seconds ago."""
    jacobian = motion.position_matrix[: motion.dims]
    if age and motion.intensity is not None:
        jacobian = jacobian @ motion.transitions(np.array(-age))
        noise = noise + jacobian @ motion.noises(np.array(abs(age))) @ jacobian.T
    return jacobian, noise


def _innovations(tracks: Tracks, jacobian: Array, noise: Array, points: Array) -> _Innovations:
    cross_covariances = tracks.covariances @ jacobian.T
    covariances = (jacobian @ cross_covariances)[:, :, None] + noise
    inverses, determinants = inverse_and_determinant(covariances)
    errors = points - (tracks.means @ jacobian.T)[:, :, None]
    weighted_errors = (inverses @ errors[..., None])[..., 0]
    return _Innovations(
        errors=errors,
        covariances=covariances,
        inverses=inverses,
        determinants=determinants,
        weighted_errors=weighted_errors,
        squared_distances=(errors * weighted_errors).sum(axis=3),
        cross_covariances=cross_covariances,
    )


def _scan_fit(scan: Detections, innovations: _Innovations, associations: Array) -> ScanFit:
    """`associations`, (T, modes, M), are the probabilities that a reading is a track's, by mode."""
    to_real_targets = associations[:, REAL]
    is_false = associations[:, FALSE_TARGET].sum(axis=0) > _SURELY_FALSE
    return ScanFit(
        nis=float((to_real_targets * innovations.squared_distances[:, REAL]).sum()),
        associated=float(to_real_targets.sum()),
        false_points=scan.points[is_false],
    )


def _student_density(squared_distances: Array, dims: int) -> Array:
    """Return the density of a multivariate Student's t with unit scale."""
    power = (_STUDENT_DEGREES + dims) / 2
    peak = gamma(power) / gamma(_STUDENT_DEGREES / 2) / (_STUDENT_DEGREES * np.pi) ** (dims / 2)
    return peak * (1 + squared_distances / _STUDENT_DEGREES) ** -power

"""The belief in unlabelled targets: a Poisson multi-Bernoulli filter.

Each of T tracks exists with a chance r. Targets without a track have a density u. For a scan with
detection chance d, density c of false readings, and likelihood g[t, j] of reading j:

    w[t, j] = r d g / ((1 - r d) (c + d u[j])),    p[t, j] from `associate`,
    r' = sum of p[t, j] + (1 - that sum) r (1 - d) / (1 - r d),

and reading j starts a track with the chance that it is no other's, times d u / (c + d u).

Here r d and r d g are sums over the kinds in `tracks.py`. A detector may also give a second point
for one target, so c is the clutter plus a bump around every other track.
"""

from math import gamma, tau
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import ndtr

from sensorsel_ros.common.arrays import Array, inverse_and_determinant, symmetric, transpose
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS
from sensorsel_ros.tracking.intensity_grid import Grid
from sensorsel_ros.tracking.unlabelled.association import associate
from sensorsel_ros.tracking.unlabelled.detections import Detections
from sensorsel_ros.tracking.unlabelled.tracks import FALSE, NEWBORN, SHOWN, Tracks

LIKELY = 0.5
"""A track is reported from this chance on, which gives the least GOSPA."""

_FAINTEST, _FALLEN = 1e-3, 30.0
"""A track is dropped once it is less likely than the first, and so many times less than a new one.

In much clutter a newcomer starts far below the first, and must be given time.
"""

_RULED_OUT = 1e-7  # share of a track at which it is no false detection, and cannot become one
_SUREST = 1 - 1e-6
_MOST_DETECTION = 0.99  # Nothing sees everything, and one miss must not end a track.
_LEAST_CLUTTER = 0.01  # readings a scan, so that one stray reading starts no sure track
_MOST_TRACKS = 4 * MAX_TARGETS  # tentative ones included
_DEGREES = 6  # of g. With a Gaussian's tails, each sharp turn or poor box would start a new track.
_GONE = 3.0  # deviations outside the area; a nearer track is kept, though not reported
_SPLITS = np.array([1.0, 20.0])  # second points and targets that a sensor's record starts with
_SPLITS_MEMORY = 500.0  # scans
_PASSING = 2.0  # seconds for which two may seem to stand inside each other, as they pass


class Fit(NamedTuple):
    """How a scan fitted."""

    nis: float
    claimed: float  # the readings in that
    standing: Array  # (F, dims), those that are the sensor's known false detections


class MultiBernoulli:
    """The tracks, and the targets that have none."""

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.targets is not None and scenario.area is not None
        self._scenario, self._targets, self._area = scenario, scenario.targets, scenario.area
        motion, variances = scenario.motion, np.diag(scenario.prior_covariance)
        self._places = np.array(motion.position)
        self._speeds = variances * (1 - motion.position_matrix.sum(axis=0))
        nothing = np.zeros((0, motion.dims, motion.dims))
        self.tracks = self._newborn(0, nothing[:, 0], nothing, np.zeros(0))
        self._grid = Grid(scenario)
        self._unseen = self._grid.anywhere(self._targets.expected)
        self._faintest, arrivals = _FAINTEST, -np.expm1(-motion.dt / self._targets.turnover)
        self._arriving = self._targets.expected * arrivals / self._grid.volume  # a step
        self._splits = np.zeros((len(scenario.catalogue), 2))  # fading counts, as in `_SPLITS`

    def predict(self, nanoseconds: int) -> None:
        tracks, seconds = self.tracks, nanoseconds / NANOSECONDS
        tracks.predict(self._scenario.motion, nanoseconds, self._speeds)
        survival = np.exp(-seconds / self._targets.stay) * self.inside(_GONE)
        tracks.chances[:, :FALSE] *= survival[:, None, None]
        tracks.chances[:, FALSE, SHOWN] *= np.exp(-seconds / self._targets.stay)
        staying = np.exp(-seconds / self._targets.turnover)
        arrivals = self._grid.anywhere(self._targets.expected * (1 - staying))
        self._unseen = staying * self._grid.moved(self._unseen) + arrivals

    def inside(self, margin: float = 0.0) -> Array:
        """Return each track's chance of lying in the area, or within so many deviations of it."""
        (means, covariances), places = self.tracks.moments(), self._places
        deviations = np.sqrt(covariances[:, places, places])
        low, high = (self._area.T[:, None] - means[:, places]) / deviations
        chances = ndtr(high + margin) - ndtr(low - margin)
        if (free := self._scenario.free) is None:
            return chances.prod(axis=1)
        shares = free.around(means[:, places[:2]], max(margin, 1) * deviations[:, :2])
        return chances[:, 2:].prod(axis=1) * (shares > 1e-6 if margin else shares)

    def update(self, network: Network, sensor: int, scan: Detections, age: float) -> Fit:
        """Take in a scan of M readings from so many seconds ago."""
        motion, tracks = network.motion, self.tracks
        rows, noise = motion.position_matrix[: motion.dims], scan.noise
        if age and motion.intensity is not None:
            rows = rows @ motion.transitions(np.array(-age))
            noise = noise + rows @ motion.noises(np.array(abs(age))) @ rows.T
        given = min(network.catalogue.detection[sensor], _MOST_DETECTION)
        near, in_sight = self._in_sight(network, sensor)
        seen = tracks.part(near)
        found = seen.chances[..., SHOWN] * given * in_sight  # r d, (T, kinds)

        across = seen.covariances @ rows.T  # (T, kinds, n, dims)
        spreads = (rows @ across)[:, :, None] + noise
        inverses, determinants = inverse_and_determinant(spreads)
        errors = scan.points - (seen.means @ rows.T)[:, :, None]
        scaled = (inverses @ errors[..., None])[..., 0]
        squares = (errors * scaled).sum(axis=3)  # (T, kinds, M)
        each = found[..., None] * _student(squares, motion.dims) / np.sqrt(determinants) + 1e-300

        clutter = max(network.catalogue.sensors[sensor].detection.clutter, _LEAST_CLUTTER)
        clutter /= self._grid.volume_in_view(network, sensor)
        self._faintest = min(self._faintest, given * self._arriving / clutter / _FALLEN)
        fresh = given * self._grid.density(self._unseen, scan.points) * scan.odds
        bumps = self._second_points(sensor, found, errors, spreads) * scan.odds  # (T, M)
        second = bumps.sum(axis=0)
        others = clutter + NEWBORN.sum() * fresh + second
        missed = 1 - found.sum(axis=1)
        weights = each.sum(axis=1) * scan.odds / missed[:, None] / np.fmax(others - bumps, clutter)
        # Averaging over who is who draws near tracks together until they are one. So the states
        # follow the squared weights, which favour the likeliest pairing and keep them apart.
        pairs, (unclaimed, _) = associate(np.array([weights, weights**2]))
        heard = pairs[:, :, None] * each / each.sum(axis=1, keepdims=True)  # (2, T, kinds, M)
        seen.chances[..., SHOWN] -= found
        unheard = np.maximum(1 - pairs.sum(axis=2), 0.0) / missed
        unheard[1] *= seen.chances.sum(axis=(1, 2)) / missed  # squared too, or no faint one moves
        chances = unheard[..., None, None] * seen.chances
        chances[..., SHOWN] += heard.sum(axis=3)
        tracks.chances[near] = _SUREST * chances[0]

        shares = (heard[1] / (chances[1].sum(axis=2, keepdims=True) + 1e-300))[..., None]
        shift = (shares * scaled).sum(axis=2)  # The mean moves by `across` times this.
        change = transpose(shares * scaled) @ scaled - shift[..., None] * shift[..., None, :]
        change -= (shares[..., None] * inverses).sum(axis=2)
        tracks.means[near] += (across @ shift[..., None])[..., 0]
        tracks.covariances[near] += symmetric(across @ change @ transpose(across))

        self._splits[sensor] *= 1 - 1 / _SPLITS_MEMORY
        self._splits[sensor] += unclaimed @ (second / others), pairs[0].sum()
        self._start(self._newborn(sensor, scan.points, noise, unclaimed * fresh / others))
        self._grid.look(self._unseen, network, sensor, given)
        real, is_standing = heard[0, :, :FALSE], heard[0, :, FALSE].sum(axis=0) > 0.99
        nis = float((real * squares[:, :FALSE]).sum())
        return Fit(nis, float(real.sum()), scan.points[is_standing])

    def _second_points(self, sensor: int, found: Array, errors: Array, spreads: Array) -> Array:
        """Return the density (T, M) of further points that each track makes, at each reading."""
        dims, (seconds, targets) = errors.shape[-1], _SPLITS + self._splits[sensor]
        body = (self._targets.size / 2) ** 2 * np.eye(dims)
        inverses, determinants = inverse_and_determinant(spreads + body)
        squares = (errors * (inverses @ errors[..., None])[..., 0]).sum(axis=3)
        densities = np.exp(-squares / 2) / np.sqrt(tau**dims * determinants)
        return seconds / targets * (found[..., None] * densities).sum(axis=1)

    def _in_sight(self, network: Network, sensor: int) -> tuple[Array, Array]:
        """Return the tracks that may be in a sensor's view, and its chance to see each kind."""
        tracks, places = self.tracks, self._places
        means, covariances = tracks.moments(slice(None))
        points = network.motion.point(means)
        deviations = np.sqrt(covariances[:, places, places].sum(axis=1) / len(places))
        chances = network.hears(points[:, None], np.array([sensor]), 1.0, deviations[:, None])[:, 0]
        near = np.flatnonzero(chances > _FAINTEST)
        clear = network.unhidden(sensor, points[near], deviations[near], tracks.existence[near])
        each = np.repeat((chances[near] * clear)[:, None], len(NEWBORN), axis=1)
        each[:, FALSE] *= tracks.founders[near] == sensor
        return near, each

    def _newborn(self, sensor: int, points: Array, noise: Array, existence: Array) -> Tracks:
        """Return a track at each point."""
        count, places, size = len(points), self._places, len(self._speeds)
        chances = np.zeros((count, len(NEWBORN), 2))
        chances[..., SHOWN] = _SUREST * existence[:, None] * NEWBORN
        means = np.zeros((count, len(NEWBORN), size))
        covariances = np.zeros((*means.shape, size))
        means[:, 0], covariances[:, 0] = self._scenario.prior_mean, np.diag(self._speeds)
        means[..., places] = points[:, None]
        covariances[..., places[:, None], places] = noise[:, None]
        return Tracks(
            chances=chances,
            means=means,
            covariances=covariances,
            founders=np.full(count, sensor),
            overlaps=np.full(count, _PASSING),
            numbers=np.zeros(count, int),
        )

    def _start(self, newborn: Tracks) -> None:
        """Add new tracks, and drop the faint ones."""
        tracks = self.tracks.joined(newborn)
        totals = tracks.chances.sum(axis=(1, 2))
        tracks.chances[tracks.chances[:, FALSE].sum(axis=1) < _RULED_OUT * totals, FALSE] = 0.0
        keep = np.flatnonzero(totals > self._faintest)
        if len(keep) > _MOST_TRACKS:
            keep = np.sort(keep[np.argsort(-totals[keep])[:_MOST_TRACKS]])
        self.tracks = tracks.part(keep)

    def drop_doubles(self, seconds: float) -> None:
        """Bodies cannot share a place, so a track that stays inside an older one is its double."""
        tracks = self.tracks
        likely = np.flatnonzero(tracks.existence > LIKELY)
        tree = cKDTree(tracks.moments()[0][likely][:, self._places])
        younger = likely[tree.query_pairs(self._targets.size, output_type="ndarray")[:, 1]]
        change = np.where(np.isin(likely, younger), seconds, -seconds)
        tracks.overlaps[likely] = np.maximum(tracks.overlaps[likely] + change, 0.0)
        tracks.chances[tracks.overlaps > _PASSING] = 0.0


def _student(squares: Array, dims: int) -> Array:
    """Return the density of Student's t with unit scale, at squared distances."""
    power = (_DEGREES + dims) / 2
    peak = gamma(power) / gamma(_DEGREES / 2) / (_DEGREES * np.pi) ** (dims / 2)
    return peak * (1 + squares / _DEGREES) ** -power

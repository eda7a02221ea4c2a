"""The belief in unlabelled targets: a Poisson multi-Bernoulli filter.

Each of T tracks exists with a chance r, and is then Gaussian. Targets without a track have a
density u. For a scan with detection chance d, clutter density c, and likelihood g[t, j] of
reading j:

    w[t, j] = r d g / ((1 - r d) (c + d u[j])),    p[t, j] from `associate`,
    r' = sum of p[t, j] + (1 - that sum) r (1 - d) / (1 - r d),

and reading j starts a track with the chance that it is no other's, times d u / (c + d u).
"""

from dataclasses import dataclass
from math import gamma

import numpy as np
from scipy.special import ndtr

from sensorsel_ros.common.arrays import Array, inverse_and_determinant, symmetric, transpose
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS
from sensorsel_ros.tracking.intensity_grid import Grid
from sensorsel_ros.tracking.unlabelled.association import associate
from sensorsel_ros.tracking.unlabelled.detections import Detections

_FAINTEST = 1e-3  # A less likely track is dropped; it would take several readings to revive.
_SUREST = 1 - 1e-6
_MOST_DETECTION = 0.99  # Nothing sees everything, and one miss must not end a track.
_LEAST_CLUTTER = 0.01  # readings a scan, so that one stray reading starts no sure track
_MOST_TRACKS = 4 * MAX_TARGETS  # tentative ones included
_DEGREES = 6  # of g. With a Gaussian's tails, each sharp turn or poor box would start a new track.
_GONE = 3.0  # deviations outside the area; a nearer track is kept, though not reported


@dataclass
class Tracks:
    """T tracks, as arrays."""

    existence: Array  # (T,)
    means: Array  # (T, n)
    covariances: Array  # (T, n, n)
    numbers: Array  # (T,), 0 until it is first reported

    def part(self, keep: Array) -> "Tracks":
        return Tracks(*(values[keep] for values in vars(self).values()))


class MultiBernoulli:
    """The tracks, and the targets that have none."""

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.targets is not None and scenario.area is not None
        self._scenario, self._targets, self._area = scenario, scenario.targets, scenario.area
        size, self._places = scenario.motion.size, np.array(scenario.motion.position)
        self.tracks = Tracks(
            np.zeros(0), np.zeros((0, size)), np.zeros((0, size, size)), np.zeros(0, int)
        )
        self._newborn = scenario.prior_mean, np.diag(np.diag(scenario.prior_covariance))
        self._grid = Grid(scenario)
        self._unseen = self._grid.anywhere(self._targets.count)

    def predict(self, nanoseconds: int) -> None:
        tracks, (transition, noise) = self.tracks, self._scenario.motion.over(nanoseconds)
        survival = np.exp(-nanoseconds / NANOSECONDS / self._targets.stay)
        tracks.means = tracks.means @ transition.T
        tracks.covariances = symmetric(transition @ tracks.covariances @ transition.T + noise)
        tracks.existence = tracks.existence * survival * self.inside(_GONE)
        arrivals = self._grid.anywhere(self._targets.count * (1 - survival))
        self._unseen = survival * self._grid.moved(self._unseen) + arrivals

    def inside(self, margin: float = 0.0) -> Array:
        """Return each track's chance of lying in the area, or within so many deviations of it."""
        tracks, places = self.tracks, self._places
        deviations = np.sqrt(tracks.covariances[:, places, places])
        low, high = (self._area.T[:, None] - tracks.means[:, places]) / deviations
        chances = ndtr(high + margin) - ndtr(low - margin)
        if (free := self._scenario.free) is None:
            return chances.prod(axis=1)
        shares = free.around(tracks.means[:, places[:2]], max(margin, 1) * deviations[:, :2])
        return chances[:, 2:].prod(axis=1) * (shares > 1e-6 if margin else shares)

    def update(
        self, network: Network, sensor: int, scan: Detections, age: float
    ) -> tuple[float, float]:
        """Take in a scan from so many seconds ago. Returns its NIS, and the readings in that."""
        motion, tracks = network.motion, self.tracks
        rows, noise = motion.position_matrix[: motion.dims], scan.noise
        if age and motion.intensity is not None:
            rows = rows @ motion.through(np.array(-age))[0]
            noise = noise + rows @ motion.through(np.array(abs(age)))[1] @ rows.T
        given = min(network.catalogue.detection[sensor], _MOST_DETECTION)
        near, in_sight = self._in_sight(network, sensor)
        seen = tracks.part(near)

        across = seen.covariances @ rows.T  # (T, n, dims)
        inverses, determinants = inverse_and_determinant((rows @ across)[:, None] + noise)
        errors = scan.points - (seen.means @ rows.T)[:, None]
        scaled = np.einsum("tmij,tmj->tmi", inverses, errors)
        squares = (errors * scaled).sum(axis=2)
        likelihoods = _student(squares, motion.dims) / np.sqrt(determinants)

        clutter = max(network.catalogue.sensors[sensor].detection.clutter, _LEAST_CLUTTER)
        clutter /= self._grid.volume_in_view(network, sensor)
        fresh = given * self._grid.density(self._unseen, scan.points) * scan.odds
        found = seen.existence * given * in_sight
        weights = (found / (1 - found))[:, None] * likelihoods * scan.odds / (clutter + fresh)
        unheard = (seen.existence - found) / (1 - found)
        # Averaging over who is who draws near tracks together until they are one. So the states
        # follow the squared weights, which favour the likeliest pairing and keep them apart.
        both, (unclaimed, _) = associate(np.array([weights, weights**2]))
        chances, existence = both[0], _existence(both, unheard)
        tracks.existence[near] = np.minimum(existence[0], _SUREST)

        shares = (both[1] / existence[1, :, None])[..., None]
        shift = (shares * scaled).sum(axis=1)  # The mean moves by `across` times this.
        change = transpose(shares * scaled) @ scaled - shift[..., None] * shift[:, None]
        change -= (shares[..., None] * inverses).sum(axis=1)
        tracks.means[near] += (across @ shift[..., None])[..., 0]
        tracks.covariances[near] += symmetric(across @ change @ transpose(across))

        self._start(scan.points, noise, unclaimed * fresh / (clutter + fresh))
        self._grid.look(self._unseen, network, sensor, given)
        return float((chances * squares).sum()), float(chances.sum())

    def _in_sight(self, network: Network, sensor: int) -> tuple[Array, Array]:
        """Return the tracks that may be in a sensor's view, and the chance that it sees each."""
        tracks, places = self.tracks, self._places
        points = network.motion.point(tracks.means)
        deviations = np.sqrt(tracks.covariances[:, places, places].sum(axis=1) / len(places))
        chances = network.hears(points[:, None], np.array([sensor]), 1.0, deviations[:, None])[:, 0]
        near = np.flatnonzero(chances > _FAINTEST)
        clear = network.unhidden(sensor, points[near], deviations[near], tracks.existence[near])
        return near, chances[near] * clear

    def _start(self, points: Array, noise: Array, existence: Array) -> None:
        """Add a track at each point, and drop the faint ones."""
        places, old, is_new = self._places, self.tracks, existence > _FAINTEST
        points, noise, existence = points[is_new], noise[is_new], existence[is_new]
        means, covariances = (np.repeat(one[None], len(points), axis=0) for one in self._newborn)
        means[:, places], covariances[:, places[:, None], places] = points, noise
        new = Tracks(np.minimum(existence, _SUREST), means, covariances, np.zeros(len(points), int))
        pairs = zip(vars(old).values(), vars(new).values(), strict=True)
        tracks = Tracks(*map(np.concatenate, pairs))
        keep = np.flatnonzero(tracks.existence > _FAINTEST)
        if len(keep) > _MOST_TRACKS:
            keep = np.sort(keep[np.argsort(-tracks.existence[keep])[:_MOST_TRACKS]])
        self.tracks = tracks.part(keep)


def _student(squares: Array, dims: int) -> Array:
    """Return the density of Student's t with unit scale, at squared distances."""
    power = (_DEGREES + dims) / 2
    peak = gamma(power) / gamma(_DEGREES / 2) / (_DEGREES * np.pi) ** (dims / 2)
    return peak * (1 + squares / _DEGREES) ** -power


def _existence(chances: Array, unheard: Array) -> Array:
    """Return r', (T,), from each pair's chance (T, M), and r given that no reading is its own."""
    heard = chances.sum(axis=-1)
    return np.maximum(heard + np.maximum(1 - heard, 0.0) * unheard, 1e-300)

"""Where the target can be: inside the area, and somewhere near the site once it is lost."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.mixture import Mixture, merged
from sensorsel_ros.filtering.mixture_update import MOST_KEPT
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.filtering.weighing import Pieces
from sensorsel_ros.model.floor import Floor
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario

_OUTSIDE = 1e-3
"""How likely a step outside the area is. It is not 0, so that a target which plainly is outside
is still followed, while any rival inside wins."""

_UNVISITED = 0.8
"""How likely a step is where no target went in calibration, against one where they did.

Over ten steps that outweighs a mirror image which fits as well. Readings that favour the unvisited
place by a quarter in each step outweigh it in turn, and even signal strength does that.
"""

_LEAP = 1e-3  # chance a step; it adds a hundredth of the site's size to the error, or less
_CLEAR = 5.0  # deviations from a wall, beyond which it cuts off nothing
_PIECES = 9  # along each axis of a component; with fewer, a cut falls well short


def confined(scenario: Scenario, track: Track) -> Track:
    """Cut off the parts of the belief that lie outside the area."""
    if scenario.area is None:
        return track
    mixture = before = track.components
    if scenario.free is not None:
        mixture = _weighed(mixture, scenario.motion.position, scenario.free, _OUTSIDE)
    for state, walls in _walls(scenario)[0 if scenario.free is None else 2 :]:
        mixture = _between(mixture, state, walls)
    return track if mixture is before else track.holding(scenario.network, mixture)


def coasted(scenario: Scenario, track: Track) -> Track:
    """Keep a belief inside the area in a step without readings.

    A Gaussian grows its tails back, and to cut them in every step would count the walls again and
    again. The track would slide to the middle, and be sure of that. So it is cut only once its mean
    has left. Where silences count, parts outside would gain by them, and are squeezed in.
    """
    if scenario.area is None:
        return track
    if scenario.catalogue.has_falloff:
        mixture = track.components
        for state, walls in _walls(scenario):
            mixture = _squeezed(mixture, state, walls)
        track = track.holding(scenario.network, mixture)
    place = track.mean.take(scenario.motion.position)
    axes = zip(place.tolist(), scenario.area.tolist(), strict=False)
    is_inside = all(low <= value <= high for value, (low, high) in axes)
    if is_inside and (scenario.free is None or scenario.contains(place)):
        return track
    return confined(scenario, track)


def _walls(scenario: Scenario) -> list[tuple[int, Array]]:
    assert scenario.area is not None
    return list(zip(scenario.motion.position, scenario.area, strict=False))


def _squeezed(mixture: Mixture, state: int, walls: Array) -> Mixture:
    """Take each component for even along one state, and clip its ends. Twice is as once."""
    means, variances = mixture.means[:, state], mixture.covariances[:, state, state]
    half = np.sqrt(3 * variances)
    least = np.minimum(half, np.ptp(walls) / 2)  # It keeps half its width, even if it is outside.
    low = np.clip(means - half, walls[0], walls[1] - least)
    high = np.clip(means + half, walls[0] + least, walls[1])
    slopes = mixture.covariances[:, state] / np.maximum(variances, 1e-300)[:, None]
    change = (high - low) ** 2 / 12 - variances
    return Mixture(
        mixture.weights,
        mixture.means + ((low + high) / 2 - means)[:, None] * slopes,
        mixture.covariances + change[:, None, None] * slopes[:, :, None] * slopes[:, None],
    )


def drawn_to_paths(scenario: Scenario, track: Track) -> Track:
    """Lean the belief towards the places where targets usually go."""
    if scenario.visited is None:
        return track
    before = track.components
    mixture = _weighed(before, scenario.motion.position, scenario.visited, _UNVISITED)
    return track if mixture is before else track.holding(scenario.network, mixture)


def _weighed(mixture: Mixture, position: Sequence[int], floor: Floor, least: float) -> Mixture:
    """Multiply by least + (1 - least) * the floor's weight.

    Each piece takes the mean weight over its own width, so none can step over a narrow corridor.
    """
    pieces = Pieces(mixture, position, _PIECES)
    found = floor.around(pieces.positions[..., :2], pieces.deviations)
    return mixture if np.ptp(found) < 1e-6 else pieces.weighed(least + (1 - least) * found)


def _between(mixture: Mixture, state: int, walls: Array) -> Mixture:
    """Match each component to its truncation along one state.

    With that state as a unit normal u between a and b, and p the density:
    mass = Phi(b) - Phi(a),  mass E u = p(a) - p(b),  mass (E u^2 - 1) = a p(a) - b p(b).
    """
    means, variances = mixture.means[:, state], mixture.covariances[:, state, state]
    (low, high), each = walls.tolist(), zip(means.tolist(), variances.tolist(), strict=True)
    if all(min(mean - low, high - mean) > _CLEAR * abs(own) ** 0.5 for mean, own in each):
        return mixture
    deviations = np.sqrt(np.maximum(variances, 1e-300))
    ends = ((walls[:, None] - means) / deviations).clip(-40, 40)  # (2, K)
    densities = np.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi)
    mass = ndtr(ends[1]) - ndtr(ends[0]) + _OUTSIDE
    shift = (densities[0] - densities[1]) / mass
    change = (ends[0] * densities[0] - ends[1] * densities[1]) / mass - shift**2
    columns = mixture.covariances[:, state] / deviations[:, None]
    return Mixture(
        mixture.weights * mass / (mixture.weights @ mass),
        mixture.means + shift[:, None] * columns,
        mixture.covariances + change[:, None, None] * columns[:, :, None] * columns[:, None],
    )


def anywhere(scenario: Scenario, network: Network, stamp: int, known: Sequence[Array]) -> Track:
    """Return a track that knows only that the target is in the area, or else near the site.

    The site is the box around the sensors, the prior and some `known` positions. One deviation
    reaches from its centre to its farthest wall, in every direction.
    """
    motion, places = scenario.motion, list(scenario.motion.position)
    mean, variances = scenario.prior_mean.copy(), np.diag(scenario.prior_covariance).copy()
    points = np.vstack([network.positions[:, : motion.dims], mean[places], *known])
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    mean[places], mean[list(motion.velocity)] = (low + high) / 2, 0.0
    variances[list(motion.velocity)] += scenario.prior_mean[list(motion.velocity)] ** 2
    variances[places] += ((high - low).max() / 2) ** 2
    if scenario.area is not None:
        walled = places[: len(scenario.area)]
        mean[walled], variances[walled] = (
            scenario.area.mean(1),
            np.ptp(scenario.area, axis=1) ** 2 / 12,
        )
    return Track(stamp, mean, np.diag(variances))


def with_a_leap(scenario: Scenario, network: Network, track: Track) -> Track:
    """Add the small chance that the target is anywhere, as after a ride or behind a ghost.

    Silences fail no gate, and so open no dispute. They make this part grow instead, and the planner
    then looks for it.
    """
    wide = anywhere(scenario, network, track.stamp, []).with_drift_of(network, track.drifting)
    mixture = track.components
    if len(mixture) > 2 * MOST_KEPT:  # No reading has come to merge them.
        mixture = merged(mixture, network.motion.position, MOST_KEPT)
    return track.holding(
        network,
        Mixture(
            np.append((1 - _LEAP) * mixture.weights, _LEAP),
            np.vstack([mixture.means, wide.mean]),
            np.vstack([mixture.covariances, wide.covariance[None]]),
        ),
    )


def restarted_if_adrift(scenario: Scenario, network: Network, track: Track, last: Array) -> Track:
    """Start afresh once coasting has left a track vaguer than knowing nothing but the site.

    It stays at `last`, the position at the last reading, with a doubt that covers the site. Linear
    sensors need no such help, as one reading finds the target from any distance.
    """
    if network.catalogue.is_linear and scenario.area is None:
        return track
    fresh, places = anywhere(scenario, network, track.stamp, [last]), list(scenario.motion.position)
    fresh.covariance[places, places] += (fresh.mean[places] - last) ** 2
    fresh.mean[places] = last
    is_adrift = np.diag(track.covariance)[places].sum() > np.diag(fresh.covariance)[places].sum()
    return fresh if is_adrift else track

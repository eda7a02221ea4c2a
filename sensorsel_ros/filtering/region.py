"""Where a target can be: inside the area, and somewhere near the site once it is lost."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from sensorsel_ros.common.arrays import LARGEST, Array
from sensorsel_ros.filtering import drift
from sensorsel_ros.filtering.bank import Bank, predicted
from sensorsel_ros.filtering.mixture import MOST_KEPT, Mixture, merged
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.filtering.track import Track, prior_track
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

_RELOCATION = 1e-3  # chance a step; it adds a hundredth of the site's size to the error, or less
_CLEAR = 5.0  # deviations from a wall, beyond which it cuts off nothing
_PIECES = 9  # along each axis of a component; with fewer, a cut falls well short
_EVEN = 1e-6  # A floor whose weight varies less over a belief leaves that as it is.


# Within the area


def confined(scenario: Scenario, bank: Bank, is_due: Array | bool = True) -> Bank:
    """Cut off the parts outside the area, of every belief or of some, (T,)."""
    if scenario.area is None:
        return bank
    walls = _walls(scenario)
    if scenario.free is not None:  # The floor takes the place of the walls in x and y.
        bank = _weighed(bank, is_due, scenario.free, _OUTSIDE)
        walls = walls[2:]
    if not walls:
        return bank
    rows = np.flatnonzero(_reaches(bank, walls) & is_due)
    if not len(rows):
        return bank
    near = bank.only(rows)
    components = near.components
    for state, ends in walls:
        components = _truncated(components, near.owners, state, ends)
    return bank.assign((rows, near.holding(components)))


def coasted(scenario: Scenario, bank: Bank, is_due: Array) -> Bank:
    """Keep some beliefs (T,) inside the area, in a step in which they had no readings.

    A Gaussian grows its tails back, and to cut them in every step would count the walls again and
    again. The track would slide to the middle, and be sure of that. So it is cut only once its mean
    has left. Where silences count, parts outside would gain by them, and are squeezed in.
    """
    if scenario.area is None or not is_due.any():
        return bank
    if scenario.catalogue.has_falloff:
        rows = np.flatnonzero(is_due)
        coasting = bank.only(rows)
        components = coasting.components
        for state, ends in _walls(scenario):
            components = _squeezed(components, state, ends)
        bank = bank.assign((rows, coasting.holding(components)))
    has_left = is_due & ~scenario.contains(bank.positions)
    return confined(scenario, bank, has_left) if has_left.any() else bank


def drawn_to_paths(scenario: Scenario, bank: Bank, is_due: Array | bool = True) -> Bank:
    """Lean every belief, or some (T,), towards the places where targets usually go."""
    if scenario.visited is None:
        return bank
    return _weighed(bank, is_due, scenario.visited, _UNVISITED)


def _walls(scenario: Scenario) -> list[tuple[int, Array]]:
    """Return each state that the area limits, with its least and its most."""
    assert scenario.area is not None
    return list(zip(scenario.motion.position, scenario.area, strict=False))


def _reaches(bank: Bank, walls: list[tuple[int, Array]]) -> Array:
    """Tell which beliefs (T,) have a component near a wall, or beyond it."""
    states = [state for state, _ in walls]
    low, high = np.array([ends for _, ends in walls]).T
    means = bank.components.means.take(states, 1)
    variances = bank.components.covariances.diagonal(0, 1, 2).take(states, 1)
    is_near = np.minimum(means - low, high - means) <= _CLEAR * np.sqrt(np.abs(variances))
    return bank.owners.most(is_near.any(axis=1))


def _weighed(bank: Bank, is_due: Array | bool, floor: Floor, least: float) -> Bank:
    """Multiply some beliefs by least + (1 - least) * the floor's weight.

    Each piece takes the mean weight over its own width, so none can step over a narrow corridor.
    """
    rows = np.flatnonzero(np.full(bank.rows, is_due))
    if not len(rows):
        return bank
    due = bank.only(rows)
    pieces = Pieces(due.components, due.network.motion.position, _PIECES)
    found = floor.around(pieces.positions[..., :2], pieces.deviations)  # (K, P)
    variation = due.owners.most(found.max(axis=1)) + due.owners.most(-found.min(axis=1))
    uneven = np.flatnonzero(variation >= _EVEN)
    if not len(uneven):
        return bank
    weighed = due.holding(pieces.weighed(least + (1 - least) * found, due.owners))
    return bank.assign((rows[uneven], weighed.only(uneven)))


def _truncated(components: Mixture, owners: Owners, state: int, ends: Array) -> Mixture:
    """Match each component to its truncation along one state.

    With that state as a unit normal u between a and b, and p the density:
    mass = Phi(b) - Phi(a),  mass E u = p(a) - p(b),  mass (E u^2 - 1) = a p(a) - b p(b).
    """
    means = components.means[:, state]
    deviations = np.sqrt(np.maximum(components.covariances[:, state, state], 1e-300))
    limits = ((ends[:, None] - means) / deviations).clip(-40, 40)  # a and b, (2, K)
    densities = np.exp(-(limits**2) / 2) / np.sqrt(2 * np.pi)
    mass = ndtr(limits[1]) - ndtr(limits[0]) + _OUTSIDE
    shift = (densities[0] - densities[1]) / mass
    change = (limits[0] * densities[0] - limits[1] * densities[1]) / mass - shift**2
    columns = components.covariances[:, state] / deviations[:, None]  # Cov(x, u)
    return Mixture(
        owners.normalised(components.weights * mass),
        components.means + shift[:, None] * columns,
        components.covariances + change[:, None, None] * columns[:, :, None] * columns[:, None],
    )


def _squeezed(components: Mixture, state: int, ends: Array) -> Mixture:
    """Take each component for even along one state, and clip its ends. Twice is as once."""
    means = components.means[:, state]
    variances = components.covariances[:, state, state]
    half = np.sqrt(3 * variances)
    least = np.minimum(half, np.ptp(ends) / 2)  # It keeps half its width, even if it is outside.
    low = np.clip(means - half, ends[0], ends[1] - least)
    high = np.clip(means + half, ends[0] + least, ends[1])
    slopes = components.covariances[:, state] / np.maximum(variances, 1e-300)[:, None]
    change = (high - low) ** 2 / 12 - variances
    return Mixture(
        components.weights,
        components.means + ((low + high) / 2 - means)[:, None] * slopes,
        components.covariances + change[:, None, None] * slopes[:, :, None] * slopes[:, None],
    )


# Anywhere on the site


def anywhere(scenario: Scenario, network: Network, stamp: int, known: Sequence[Array]) -> Track:
    """Return a track that knows only that the target is in the area, or else near the site.

    The site is the box around the sensors, the prior and some `known` positions. One deviation
    reaches from its centre to its farthest wall, in every direction.
    """
    motion = scenario.motion
    position = list(motion.position)
    velocity = list(motion.velocity)
    mean = scenario.prior_mean.copy()
    variances = np.diag(scenario.prior_covariance).copy()
    variances[velocity] += mean[velocity] ** 2
    mean[velocity] = 0.0

    points = np.vstack([network.positions[:, : motion.dims], mean[position], *known])
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    mean[position] = (low + high) / 2
    variances[position] += ((high - low).max() / 2) ** 2
    if scenario.area is not None:
        walled = position[: len(scenario.area)]
        mean[walled] = scenario.area.mean(axis=1)
        variances[walled] = np.ptp(scenario.area, axis=1) ** 2 / 12
    return Track(stamp, mean, np.diag(variances))


def with_relocation(scenarios: Sequence[Scenario], bank: Bank) -> Bank:
    """Add the small chance that each target is anywhere, as after a ride or behind a ghost.

    Silences fail no gate, and so start no test of the track. They make this component grow
    instead, and the planner then looks for it.
    """
    network = bank.network
    drift_variances = drift.prior_variances(network.catalogue, bank.drifting)
    beliefs = {}
    for row, scenario in enumerate(scenarios):
        belief = bank.belief(row)
        if len(belief) > 2 * MOST_KEPT:  # No reading has come to merge them.
            belief = merged(belief, network.motion.position, MOST_KEPT)
        wide = anywhere(scenario, network, 0, [])
        mean = np.append(wide.mean, np.zeros_like(drift_variances[row]))
        variances = np.append(np.diag(wide.covariance), drift_variances[row])
        beliefs[row] = belief.with_component(_RELOCATION, mean, np.diag(variances))
    return bank.with_beliefs(beliefs)


def may_be_adrift(scenario: Scenario, bank: Bank, rows: list[int]) -> list[int]:
    """Return those of some rows that are so vague that `restarted_if_adrift` need look at them."""
    if not rows:
        return rows
    dims = scenario.motion.dims
    if scenario.area is None:
        placed = bank.network.positions[np.isfinite(bank.network.positions[:, 0]), :dims]
        least = (np.ptp(placed, axis=0).max() / 2) ** 2 if len(placed) else 0.0
    else:
        least = np.ptp(scenario.area, axis=1).max() ** 2 / 12
    is_vague = dims * bank.position_variances > least  # m^2; `anywhere` has so much on one axis
    return [row for row in rows if is_vague[row]]


def restarted_if_adrift(scenario: Scenario, network: Network, track: Track, last: Array) -> Track:
    """Start afresh once coasting has left a track vaguer than knowing nothing but the site.

    It stays at `last`, the position at the last reading, with a covariance that covers the site.
    Linear sensors need no such help, as one reading finds the target from any distance.
    """
    if network.catalogue.is_linear and scenario.area is None:
        return track
    motion = scenario.motion
    position = list(motion.position)
    fresh = anywhere(scenario, network, track.stamp, [last])
    fresh.covariance[position, position] += (fresh.mean[position] - last) ** 2
    fresh.mean[position] = last
    return fresh if motion.spread(track.covariance) > motion.spread(fresh.covariance) else track


def predicted_or_priors(
    scenarios: Sequence[Scenario], bank: Bank, stamp: int, drives: Array | None = None
) -> Bank:
    """Predict the tracks. One that has coasted out of all bounds starts again from its prior."""
    with np.errstate(over="ignore", invalid="ignore"):
        bank = bank.predicted(stamp, drives)
        sizes = np.abs(bank.means).sum(axis=1) + np.einsum("tii->t", bank.covariances)
    is_bounded = sizes < LARGEST
    if is_bounded.all():
        return bank
    rows = np.flatnonzero(~is_bounded).tolist()
    priors = [
        predicted(own.network, prior_track(own, stamp - own.motion.period), stamp)
        for own in (scenarios[row] for row in rows)
    ]
    return with_tracks(bank, dict(zip(rows, priors, strict=True)))


def predicted_or_prior(scenario: Scenario, track: Track, stamp: int) -> Track:
    """Do that for a single track."""
    return predicted_or_priors([scenario], Bank.of(scenario.network, [track]), stamp).track(0)


def with_tracks(bank: Bank, tracks: dict[int, Track]) -> Bank:
    """Return the bank with Gaussian tracks in the place of some rows, which are in rising order."""
    if not tracks:
        return bank
    fresh = Bank.of(bank.network, list(tracks.values()), [bank.motions[row] for row in tracks])
    rows = np.array(list(tracks))
    return bank.assign((rows, fresh._replace(drives=bank.drives[rows])))

"""Prior knowledge of where a target can be: inside the area, and near the site once it is lost."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from sensorsel_ros.common.arrays import LARGEST, Array
from sensorsel_ros.filtering import drift
from sensorsel_ros.filtering.bank import Bank, predicted
from sensorsel_ros.filtering.mixture import MAX_COMPONENTS, Mixture, merged
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.filtering.track import Track, prior_track
from sensorsel_ros.filtering.weighing import Pieces
from sensorsel_ros.model.floor import Floor
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario

_OUTSIDE_LIKELIHOOD = 1e-3
"""The likelihood of a step outside the area, relative to one inside.

It is not 0, so a target that plainly is outside is still followed, while any mode inside wins.
"""

_UNVISITED_LIKELIHOOD = 0.8
"""The likelihood of a step where no target went in calibration, relative to one where they did.

Over ten steps that outweighs a mirror image which fits as well. Readings that favour the unvisited
place by a quarter in each step outweigh it in turn, and even signal strength does that.
"""

_RELOCATION_PROBABILITY = 1e-3  # per step; it adds at most about 1% of the site's size to the error
_WALL_CLEARANCE = 5.0  # standard deviations, beyond which a wall cuts off next to nothing
_PIECES_PER_AXIS = 9  # of a component; with fewer, a cut by the floor falls well short
_MIN_FLOOR_VARIATION = 1e-6  # A floor whose weight varies less over a belief leaves that as it is.


# Within the area


def confined(scenario: Scenario, bank: Bank, is_due: Array | bool = True) -> Bank:
    """Truncate the beliefs to the area: all of them, or those that `is_due` picks, (T,)."""
    if scenario.area is None:
        return bank
    walls = _walls(scenario)
    if scenario.free is not None:  # The floor takes the place of the walls in x and y.
        bank = _weighted_by_floor(bank, is_due, scenario.free, _OUTSIDE_LIKELIHOOD)
        walls = walls[2:]
    if not walls:
        return bank
    rows = np.flatnonzero(_is_near_a_wall(bank, walls) & is_due)
    if not len(rows):
        return bank
    near = bank.only(rows)
    components = near.components
    for state, bounds in walls:
        components = _truncated(components, near.owners, state, bounds)
    return bank.assign((rows, near.with_components(components)))


def confined_while_coasting(scenario: Scenario, bank: Bank, is_due: Array) -> Bank:
    """Keep some beliefs (T,) inside the area, in a step in which they had no readings.

    A moment-matched Gaussian has tails again, and to truncate them in every step would count the
    walls repeatedly. The track would slide to the middle, and be overconfident. So it is truncated
    only once its mean has left. Where silences count as evidence, they would favour the parts
    outside, so those are clipped in every step.
    """
    if scenario.area is None or not is_due.any():
        return bank
    if scenario.catalogue.has_falloff:
        rows = np.flatnonzero(is_due)
        coasting = bank.only(rows)
        components = coasting.components
        for state, bounds in _walls(scenario):
            components = _clipped(components, state, bounds)
        bank = bank.assign((rows, coasting.with_components(components)))
    has_left = is_due & ~scenario.contains(bank.positions)
    return confined(scenario, bank, has_left) if has_left.any() else bank


def weighted_by_visits(scenario: Scenario, bank: Bank, is_due: Array | bool = True) -> Bank:
    """Weight every belief, or some (T,), towards the places where targets usually go."""
    if scenario.visited is None:
        return bank
    return _weighted_by_floor(bank, is_due, scenario.visited, _UNVISITED_LIKELIHOOD)


def _walls(scenario: Scenario) -> list[tuple[int, Array]]:
    """Return the index of each state that the area limits, with its lower and upper bound."""
    assert scenario.area is not None
    return list(zip(scenario.motion.position, scenario.area, strict=False))


def _is_near_a_wall(bank: Bank, walls: list[tuple[int, Array]]) -> Array:
    """Tell which beliefs (T,) have a component near a wall, or beyond it."""
    states = [state for state, _ in walls]
    low, high = np.array([bounds for _, bounds in walls]).T
    means = bank.components.means.take(states, 1)
    variances = bank.components.covariances.diagonal(0, 1, 2).take(states, 1)
    clearances = np.minimum(means - low, high - means)  # negative outside
    is_near = clearances <= _WALL_CLEARANCE * np.sqrt(np.abs(variances))
    return bank.owners.most(is_near.any(axis=1))


def _weighted_by_floor(
    bank: Bank, is_due: Array | bool, floor: Floor, min_likelihood: float
) -> Bank:
    """Multiply some beliefs by min_likelihood + (1 - min_likelihood) * the floor's weight.

    Each piece takes the mean weight over its own width, so none can step over a narrow corridor.
    """
    rows = np.flatnonzero(np.full(bank.rows, is_due))
    if not len(rows):
        return bank
    due = bank.only(rows)
    pieces = Pieces(due.components, due.network.motion.position, _PIECES_PER_AXIS)
    floor_weights = floor.around(pieces.positions[..., :2], pieces.deviations)  # (K, P)
    highest = due.owners.most(floor_weights.max(axis=1))
    negated_lowest = due.owners.most(-floor_weights.min(axis=1))
    uneven = np.flatnonzero(highest + negated_lowest >= _MIN_FLOOR_VARIATION)
    if not len(uneven):
        return bank
    likelihoods = min_likelihood + (1 - min_likelihood) * floor_weights
    weighed = due.with_components(pieces.weighed(likelihoods, due.owners))
    return bank.assign((rows[uneven], weighed.only(uneven)))


def _truncated(components: Mixture, owners: Owners, state: int, bounds: Array) -> Mixture:
    """Moment-match each component to its truncation along one state (a truncated normal).

    Standardise that state as u, with the bounds a and b, and let p be the normal density. Then

        mass = Phi(b) - Phi(a),  mass E u = p(a) - p(b),  mass (E u^2 - 1) = a p(a) - b p(b).

    A small share of the untruncated component is kept. It adds to the mass, but to neither of the
    other right-hand sides. The other states follow u by linear regression.
    """
    means = components.means[:, state]
    deviations = np.sqrt(np.maximum(components.covariances[:, state, state], 1e-300))
    # a and b, (2, K). Beyond 40, the density underflows to 0 anyway.
    limits = ((bounds[:, None] - means) / deviations).clip(-40, 40)
    densities = np.exp(-(limits**2) / 2) / np.sqrt(2 * np.pi)
    mass = ndtr(limits[1]) - ndtr(limits[0]) + _OUTSIDE_LIKELIHOOD
    shift = (densities[0] - densities[1]) / mass
    variance_change = (limits[0] * densities[0] - limits[1] * densities[1]) / mass - shift**2
    columns = components.covariances[:, state] / deviations[:, None]  # Cov(x, u), (K, d)
    covariance_changes = variance_change[:, None, None] * columns[:, :, None] * columns[:, None]
    return Mixture(
        owners.normalised(components.weights * mass),
        components.means + shift[:, None] * columns,
        components.covariances + covariance_changes,
    )


def _clipped(components: Mixture, state: int, bounds: Array) -> Mixture:
    """Treat each component as uniform along one state, and clip that interval to the bounds.

    Unlike truncation, this does not narrow a component further when it is repeated. A uniform
    distribution of width w has the variance w^2 / 12.
    """
    means = components.means[:, state]
    variances = components.covariances[:, state, state]
    half_widths = np.sqrt(3 * variances)
    min_widths = np.minimum(half_widths, np.ptp(bounds) / 2)  # even for a component that is outside
    low = np.clip(means - half_widths, bounds[0], bounds[1] - min_widths)
    high = np.clip(means + half_widths, bounds[0] + min_widths, bounds[1])
    slopes = components.covariances[:, state] / np.maximum(variances, 1e-300)[:, None]
    shift = (low + high) / 2 - means
    variance_change = (high - low) ** 2 / 12 - variances
    covariance_changes = variance_change[:, None, None] * slopes[:, :, None] * slopes[:, None]
    return Mixture(
        components.weights,
        components.means + shift[:, None] * slopes,
        components.covariances + covariance_changes,
    )


# Anywhere on the site


def anywhere(scenario: Scenario, network: Network, stamp: int, known: Sequence[Array]) -> Track:
    """Return a track that knows only that the target is in the area, or else near the site.

    The site is the box around the sensors, the prior and some `known` positions. On every axis, one
    standard deviation reaches from its centre to its farthest side. On an axis that the area
    limits, the track has the moments of a uniform distribution instead.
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
    """Add a relocation hypothesis to each belief: a light component that covers the whole site.

    The target may have been carried off, or the track may be false. Silences fail no gate, and so
    start no test of the track. They make this component grow instead, and the planner then searches
    for the target.
    """
    network = bank.network
    drift_variances = drift.prior_variances(network.catalogue, bank.drifting)
    beliefs = {}
    for row, scenario in enumerate(scenarios):
        belief = bank.belief(row)
        if len(belief) > 2 * MAX_COMPONENTS:  # No reading has come to merge them.
            belief = merged(belief, network.motion.position, MAX_COMPONENTS)
        wide = anywhere(scenario, network, 0, [])
        mean = np.append(wide.mean, np.zeros_like(drift_variances[row]))
        variances = np.append(np.diag(wide.covariance), drift_variances[row])
        beliefs[row] = belief.with_component(_RELOCATION_PROBABILITY, mean, np.diag(variances))
    return bank.with_beliefs(beliefs)


def rows_to_check_for_restart(scenario: Scenario, bank: Bank, rows: list[int]) -> list[int]:
    """Return those of `rows` that `restarted_if_too_uncertain` might restart."""
    if not rows:
        return rows
    dims = scenario.motion.dims
    if scenario.area is None:
        placed = bank.network.positions[np.isfinite(bank.network.positions[:, 0]), :dims]
        site_variance = (np.ptp(placed, axis=0).max() / 2) ** 2 if len(placed) else 0.0
    else:
        site_variance = np.ptp(scenario.area, axis=1).max() ** 2 / 12
    # `anywhere` has at least that variance, in m^2, on one axis alone.
    is_uncertain = dims * bank.position_variances > site_variance
    return [row for row in rows if is_uncertain[row]]


def restarted_if_too_uncertain(
    scenario: Scenario, network: Network, track: Track, last: Array
) -> Track:
    """Restart a track that coasting has left more uncertain than `anywhere` on the site.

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
    """Predict the tracks. One whose numbers are about to overflow restarts from its prior."""
    with np.errstate(over="ignore", invalid="ignore"):
        bank = bank.predicted(stamp, drives)
        magnitudes = np.abs(bank.means).sum(axis=1) + np.einsum("tii->t", bank.covariances)
    is_bounded = magnitudes < LARGEST
    if is_bounded.all():
        return bank
    priors = {}
    for row in np.flatnonzero(~is_bounded).tolist():
        scenario = scenarios[row]
        prior = prior_track(scenario, stamp - scenario.motion.period)
        priors[row] = predicted(scenario.network, prior, stamp)
    return with_tracks(bank, priors)


def predicted_or_prior(scenario: Scenario, track: Track, stamp: int) -> Track:
    """Apply `predicted_or_priors` to a single track."""
    return predicted_or_priors([scenario], Bank.of(scenario.network, [track]), stamp).track(0)


def with_tracks(bank: Bank, tracks: dict[int, Track]) -> Bank:
    """Return the bank with some rows replaced by Gaussian tracks. The rows must rise."""
    if not tracks:
        return bank
    fresh = Bank.of(bank.network, list(tracks.values()), [bank.motions[row] for row in tracks])
    rows = np.array(list(tracks))
    return bank.assign((rows, fresh._replace(drives=bank.drives[rows])))

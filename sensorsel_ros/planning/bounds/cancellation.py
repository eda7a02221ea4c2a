"""A tighter lower bound for fields with a jammer.

To cancel a jammer, a step spends one sensor, its noise reference, on listening to it. The plain
relaxation gets the same from a millionth of a sensor, so it is too optimistic by one sensor in
`count`. This bound charges the whole sensor. Sensors are sorted into B bands by how strongly they
hear the shared noise, and each step is split into cases by the band of its strongest awake sensor.

A sensor's whitened rows are [A, G], with A (m, n) on the state and G (m, r) on the shared signals.
A tangent gives cost >= level - sum over steps of tr(slope J), with slope (n, n). The information J
is a minimum over gains K (r, n) (see `information_form.information`), so for any K

    tr(slope J) <= tr(K slope K') + sum over awake sensors of tr((A - G K) slope (A - G K)').

That is linear in the awake sensors, one of which is a whole sensor from the case's band. Each case
gets its own K. Lagrangian prices replace the limits that couple the steps. The strongest sensors
each form a band alone, and their budgets hold exactly: choosing a case for each step is then a
linear assignment problem.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.planning.bounds.relaxation import InformationTangent, relax
from sensorsel_ros.planning.problem.information_form import InformationForm, projector
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Deadline

# These trade tightness for time. The bound is valid at any values.
_BANDS = 40
_SINGLE_SENSOR_BANDS = 10  # for the strongest sensors
_GAIN_ROUNDS = 8  # of improving K
_MAX_COLUMNS = 20  # n + r; each sensor's Gram matrix has the square of this as its size

_NO_SINGLE_SENSOR = -1  # stands for the sensor of a band that does not have exactly one


def applies(form: InformationForm, limits: Limits) -> bool:
    """Tell whether the problem has counts and a few shared signals."""
    return limits.counts is not None and form.signals > 0 and form.rows.shape[3] <= _MAX_COLUMNS


def cancellation_bound(
    form: InformationForm, limits: Limits, mask: Array, deadline: Deadline, iterations: int
) -> float:
    """Return a lower bound on every schedule's cost, from a tangent near the schedule `mask`."""
    strength = _noise_to_signal(form)
    strongest = np.where(mask, strength, 0.0).max(axis=1, keepdims=True)
    on = mask & (strength == strongest)
    off = (strength > strongest) & ~mask
    # With the references fixed the relaxation converges fast. It only suggests slopes and prices.
    relaxed = relax(form, limits, mask, deadline.share(0.5), iterations=iterations, on=on, off=off)
    tangent = relaxed.tangent
    if not isinstance(tangent, InformationTangent):
        return -np.inf

    # The assignment has a row for each step. A step takes either its own column, which stands for
    # its best band of several sensors, or a column for one activation of a single reference.
    by_band = np.full((form.steps, form.steps), -np.inf)
    by_reference = np.full(limits.shape, -np.inf)
    for step in range(form.steps):
        if deadline.passed:
            return -np.inf
        sensors, bounds = _band_bounds(form, limits, tangent, strength[step], step)
        is_single = sensors != _NO_SINGLE_SENSOR
        by_band[step, step] = bounds[~is_single].max(initial=-np.inf)
        by_reference[step, sensors[is_single]] = bounds[is_single]
    references = np.flatnonzero(np.isfinite(by_reference).any(axis=0))
    by_activation = np.repeat(by_reference[:, references], limits.caps[-1, references], axis=1)
    table = np.hstack([by_band, by_activation])
    return tangent.level - tangent.optimum.dual_value - table[linear_sum_assignment(-table)].sum()


def _noise_to_signal(form: InformationForm) -> Array:
    """Return |G| / |A|, the strength of each sensor's shared noise against its signal, (N, L)."""
    squares = (form.rows[:, :-1] ** 2).sum(axis=2)
    signal = squares[..., : form.size].sum(axis=2)
    noise = squares[..., form.size :].sum(axis=2)
    return np.sqrt(noise / np.where(signal > 0, signal, 1.0))


def _band_bounds(
    form: InformationForm, limits: Limits, tangent: InformationTangent, strength: Array, step: int
) -> tuple[Array, Array]:
    """Bound tr(slope J) minus the prices in one step, for each band that may hold its reference.

    Returns each band's only sensor, or `_NO_SINGLE_SENSOR`, and its upper bound. Both are (B,).

    K is improved by fictitious play: the best sensors are chosen for K, and the next K is the best
    for the running mean of those choices.
    """
    assert limits.counts is not None
    count = int(limits.counts[step])
    if not count:
        return np.array([_NO_SINGLE_SENSOR]), np.zeros(1)
    size = form.size
    slope = tangent.slopes[step]

    # The S sensors that may wake, from the weakest to the strongest
    sensors = np.flatnonzero(limits.caps[step] > 0)
    sensors = sensors[np.argsort(strength[sensors], kind="stable")]
    rows = form.rows[step, sensors]
    grams = transpose(rows) @ rows  # [A, G]'[A, G], (S, n + r, n + r)
    flat_grams = grams.reshape(len(sensors), -1)

    starts, ends = _bands(strength[sensors], count)
    bands = np.arange(len(ends))
    ranks = np.arange(len(sensors))
    # An infinite price bars the sensors above a band, so only its lower end is left to check.
    prices = np.where(ranks < ends[:, None], tangent.optimum.prices[step, sensors], np.inf)
    is_strong_enough = ranks >= starts[:, None]  # (B, S)

    gains: Array = np.zeros((len(bands), form.signals, size))  # K
    mean_grams = np.zeros((len(bands), *grams.shape[1:]))
    bounds: Array = np.full(len(bands), np.inf)
    for rounds_done in range(_GAIN_ROUNDS):
        projections = projector(gains)
        gram_slopes = (projections @ slope @ transpose(projections)).reshape(len(bands), -1)
        scores = gram_slopes @ flat_grams.T - prices  # (B, S)

        references = np.where(is_strong_enough, scores, -np.inf).argmax(axis=1)
        totals = scores[bands, references]
        scores[bands, references] = -np.inf
        companions = np.argpartition(-scores, count - 1, axis=1)[:, : count - 1]
        totals += scores[bands[:, None], companions].sum(axis=1)
        bounds = np.minimum(bounds, totals + ((gains @ slope) * gains).sum(axis=(1, 2)))

        chosen_grams = grams[references] + grams[companions].sum(axis=1)
        mean_grams += (chosen_grams - mean_grams) / max(rounds_done, 1)
        signal_information = np.eye(form.signals) + mean_grams[:, size:, size:]
        gains = np.linalg.solve(signal_information, mean_grams[:, size:, :size])
    return np.where(ends - starts == 1, sensors[starts], _NO_SINGLE_SENSOR), bounds


def _bands(strength: Array, count: int) -> tuple[Array, Array]:
    """Split sorted strengths into bands of equal logarithmic width. Returns their starts and ends.

    A band that ends below `count` sensors cannot hold a step's strongest, and is left out.
    """
    if len(strength) <= _BANDS:
        ends: Array = np.arange(1, len(strength) + 1)
    else:
        floor = 1e-6 * strength[-1] + 1e-300  # A strength of 0 has no logarithm.
        levels = np.log(np.maximum(strength, floor))
        edges = np.linspace(levels[0], levels[-1], _BANDS + 1)[1:]
        single_ends = len(strength) - np.arange(_SINGLE_SENSOR_BANDS + 1)
        ends = np.union1d(np.searchsorted(levels, edges, side="right"), single_ends)
    starts = np.concatenate([[0], ends[:-1]])
    is_possible = ends >= count
    return starts[is_possible], ends[is_possible]

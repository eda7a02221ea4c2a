"""A tighter bound for fields with a jammer.

To cancel a jammer, a step spends one sensor, its noise reference, on listening to it. The
relaxation buys the same with a millionth of a sensor, so it stays one sensor in `count` too
hopeful. This bound closes that hole. Sensors are sorted into bands by how strongly they hear
shared noise, and each step is split into cases by the band of its strongest member.

A sensor's whitened rows are [A, G], with A (m, n) on the state and G (m, r) on the shared signals.
A tangent gives cost >= level - sum over steps of tr(slope J), with slope (n, n). As J is a least
value over K (r, n) (see `information_form.information`), for any K

    tr(slope J) <= tr(K slope K') + sum over members of tr((A - G K) slope (A - G K)').

That is linear in the members, one of which is a whole sensor from the case's band. Each case gets
its own K. Prices stand in for the limits that couple the steps. The strongest sensors are bands of
their own, and their budgets hold exactly: the bound is the best assignment of cases to steps.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.planning.bounds.relaxation import InformationTangent, relax
from sensorsel_ros.planning.problem.information_form import InformationForm, projector
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Deadline

# These trade tightness for time; the bound is true at any values.
_BANDS = 40
_ALONE = 10  # the strongest sensors, each a band
_ROUNDS = 8  # of improving K
_MAX_WIDTH = 20  # n + r; each sensor's Gram matrix has its square as size


def applies(form: InformationForm, limits: Limits) -> bool:
    """Tell whether the problem has counts and a few shared signals."""
    return limits.counts is not None and form.signals > 0 and form.rows.shape[3] <= _MAX_WIDTH


def cancellation_bound(
    form: InformationForm, limits: Limits, mask: Array, deadline: Deadline, iterations: int
) -> float:
    """Return a bound on every schedule's cost, from a tangent taken near the schedule `mask`."""
    strength = _strength(form)
    strongest = np.where(mask, strength, 0.0).max(axis=1, keepdims=True)
    on = mask & (strength == strongest)
    off = (strength > strongest) & ~mask
    # With the references pinned the relaxation converges fast. It only suggests slopes and prices.
    near = relax(
        form, limits, mask, deadline.share(0.5), iterations=iterations, on=on, off=off
    ).tangent
    if not isinstance(near, InformationTangent):
        return -np.inf
    steps = form.steps
    # Rows are steps. A step takes its own column of `shared`, or one activation of a reference.
    shared, by_reference = np.full((steps, steps), -np.inf), np.full(limits.shape, -np.inf)
    for step in range(steps):
        if deadline.passed:
            return -np.inf
        references, most = _cases(form, limits, near, strength[step], step)
        shared[step, step] = most[references < 0].max(initial=-np.inf)
        by_reference[step, references[references >= 0]] = most[references >= 0]
    named = np.flatnonzero(np.isfinite(by_reference).any(axis=0))
    table = np.hstack([shared, np.repeat(by_reference[:, named], limits.caps[-1, named], axis=1)])
    return near.level - near.optimum.dual_value - table[linear_sum_assignment(-table)].sum()


def _strength(form: InformationForm) -> Array:
    """Return each sensor's shared noise relative to its signal, (N, L)."""
    squares = (form.rows[:, :-1] ** 2).sum(axis=2)
    signal = squares[..., : form.size].sum(axis=2)
    return np.sqrt(squares[..., form.size :].sum(axis=2) / np.where(signal > 0, signal, 1.0))


def _cases(
    form: InformationForm, limits: Limits, tangent: InformationTangent, strength: Array, step: int
) -> tuple[Array, Array]:
    """Return each band's only sensor, or -1, and its bound on tr(slope J) less the prices.

    Both are (B,). `gains` holds each band's K, (B, r, n), and `mixed` the running mean of its best
    members' Gram matrices [A, G]'[A, G], (B, n + r, n + r), for which the next K is the best.
    """
    assert limits.counts is not None
    count, size, slope = int(limits.counts[step]), form.size, tangent.slopes[step]
    if not count:
        return np.array([-1]), np.zeros(1)
    sensors = np.flatnonzero(limits.caps[step] > 0)
    sensors = sensors[np.argsort(strength[sensors], kind="stable")]
    rows, prices = form.rows[step, sensors], tangent.optimum.prices[step, sensors]
    grams = transpose(rows) @ rows
    starts, ends = _bands(strength[sensors], count)
    gains: Array = np.zeros((len(ends), form.signals, size))
    mixed = np.zeros((len(ends), *grams.shape[1:]))
    most: Array = np.full(len(ends), np.inf)
    flat, places = grams.reshape(len(sensors), -1), np.arange(len(sensors))
    charges = np.where(places < ends[:, None], prices, np.inf)  # (B, L); stronger ones are barred
    is_in_band, bands = places >= starts[:, None], np.arange(len(ends))
    for done in range(_ROUNDS):  # Fictitious play between K and the best members for it.
        lifts = projector(gains)
        scores = (lifts @ slope @ transpose(lifts)).reshape(len(ends), -1) @ flat.T - charges
        references = np.where(is_in_band, scores, -np.inf).argmax(axis=1)
        values, scores[bands, references] = scores[bands, references], -np.inf
        others = np.argpartition(-scores, count - 1, axis=1)[:, : count - 1]
        values += scores[bands[:, None], others].sum(axis=1)
        most = np.minimum(most, values + ((gains @ slope) * gains).sum(axis=(1, 2)))
        mixed += (grams[references] + grams[others].sum(axis=1) - mixed) / max(done, 1)
        identity = np.eye(form.signals)
        gains = np.linalg.solve(identity + mixed[:, size:, size:], mixed[:, size:, :size])
    return np.where(ends - starts == 1, sensors[starts], -1), most


def _bands(strength: Array, count: int) -> tuple[Array, Array]:
    """Split sorted strengths into runs, evenly by logarithm, that can hold a step's strongest."""
    if len(strength) <= _BANDS:
        ends: Array = np.arange(1, len(strength) + 1)
    else:
        levels = np.log(np.maximum(strength, 1e-6 * strength[-1] + 1e-300))
        edges = np.linspace(levels[0], levels[-1], _BANDS + 1)[1:]
        alone = len(strength) - np.arange(_ALONE + 1)
        ends = np.union1d(np.searchsorted(levels, edges, side="right"), alone)
    starts = np.concatenate([[0], ends[:-1]])
    return starts[ends >= count], ends[ends >= count]

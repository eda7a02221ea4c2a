"""A tighter bound for fields with a jammer.

To cancel a jammer, a step spends one sensor, its anchor, on listening to it. The relaxation buys
the same with a millionth of a sensor, so it stays one sensor in `count` too hopeful. This bound
closes that hole. Sensors are sorted into bands by how strongly they hear shared noise, and each
step is split into cases by the band of its strongest member. Within a case, for any K,

    tr(slope J) <= tr(K slope K') + sum over members of tr((A - G K) slope (A - G K)'),

which is linear in the members, with one whole sensor from that band. Each case gets its own K.
Prices stand in for the limits that couple the steps. The strongest sensors are bands of their
own, and their budgets hold exactly: the bound is the best assignment of cases to steps.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from sensorsel_ros.model.arrays import Array, transpose
from sensorsel_ros.planning.bounds.relaxation import Tangent, relax
from sensorsel_ros.planning.problem.information_form import System
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.objective import projector
from sensorsel_ros.planning.problem.problem import Deadline

_BANDS = 40
_ALONE = 10  # the strongest sensors, each a band
_ROUNDS = 8
_MAX_WIDTH = 20


def applies(system: System, limits: Limits) -> bool:
    """Tell whether the problem has counts and a few shared signals."""
    return limits.counts is not None and system.signals > 0 and system.rows.shape[3] <= _MAX_WIDTH


def anchor_bound(
    system: System, limits: Limits, mask: Array, deadline: Deadline, iterations: int
) -> float:
    """Return a bound on every schedule's cost, from a tangent taken near the schedule `mask`."""
    strength = _strength(system)
    strongest = np.where(mask, strength, 0.0).max(axis=1, keepdims=True)
    on = mask & (strength == strongest)
    off = (strength > strongest) & ~mask
    # With the anchors pinned the relaxation converges fast. It only suggests slopes and prices.
    near = relax(
        system, limits, mask, deadline.share(0.5), iterations=iterations, on=on, off=off
    ).tangent
    if near is None:
        return -np.inf
    steps = system.steps
    shared, by_anchor = np.full((steps, steps), -np.inf), np.full(limits.shape, -np.inf)
    for step in range(steps):
        if deadline.passed:
            return -np.inf
        anchors, most = _cases(system, limits, near, strength[step], step)
        shared[step, step] = most[anchors < 0].max(initial=-np.inf)
        by_anchor[step, anchors[anchors >= 0]] = most[anchors >= 0]
    named = np.flatnonzero(np.isfinite(by_anchor).any(axis=0))
    table = np.hstack([shared, np.repeat(by_anchor[:, named], limits.caps[-1, named], axis=1)])
    return near.level - near.priced.allowance - table[linear_sum_assignment(-table)].sum()


def _strength(system: System) -> Array:
    """Return each sensor's shared noise relative to its signal, (N, L)."""
    squares = (system.rows[:, :-1] ** 2).sum(axis=2)
    signal = squares[..., : system.size].sum(axis=2)
    return np.sqrt(squares[..., system.size :].sum(axis=2) / np.where(signal > 0, signal, 1.0))


def _cases(
    system: System, limits: Limits, tangent: Tangent, strength: Array, step: int
) -> tuple[Array, Array]:
    """Return each band's only sensor, or -1, and its bound on tr(slope J) less the prices."""
    assert limits.counts is not None
    count, size, slope = int(limits.counts[step]), system.size, tangent.slopes[step]
    if not count:
        return np.array([-1]), np.zeros(1)
    sensors = np.flatnonzero(limits.caps[step] > 0)
    sensors = sensors[np.argsort(strength[sensors], kind="stable")]
    rows, prices = system.rows[step, sensors], tangent.priced.prices[step, sensors]
    grams = transpose(rows) @ rows
    starts, ends = _bands(strength[sensors], count)
    gains: Array = np.zeros((len(ends), system.signals, size))
    mixed, most = np.zeros((len(ends), *grams.shape[1:])), np.full(len(ends), np.inf)
    flat = grams.reshape(len(sensors), -1)
    for done in range(_ROUNDS):  # Fictitious play between K and the best members for it.
        lifts = projector(gains)
        forms = (lifts @ slope @ transpose(lifts)).reshape(len(ends), -1)
        for band, (start, end) in enumerate(zip(starts, ends, strict=True)):
            scores = flat[:end] @ forms[band] - prices[:end]
            anchor = start + int(scores[start:].argmax())
            best, scores[anchor] = scores[anchor], np.inf
            members = np.argpartition(scores, end - count)[end - count :]
            scores[anchor] = best
            value = scores[members].sum() + ((gains[band] @ slope) * gains[band]).sum()
            most[band] = min(most[band], value)
            mixed[band] += (grams[members].sum(axis=0) - mixed[band]) / max(done, 1)
        identity = np.eye(system.signals)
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

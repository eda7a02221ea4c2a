"""Fuse a step's readings into a bank, each belief by the simplest filter that suits it.

One Gaussian will do when the belief has one component, the errors are Gaussian, and the sensors are
nearly linear across it. The other beliefs go to the Gaussian sum filter. Either way a belief gets
what it would get if it were alone.
"""

from collections.abc import Iterator, Sequence
from math import ceil

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.grouping import grouped
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.batch import Batch
from sensorsel_ros.filtering.drift import NO_SENSOR
from sensorsel_ros.filtering.gaussian_update import (
    MAX_COUPLED_ROWS,
    Gating,
    fuse_gaussians,
    gate_limits,
)
from sensorsel_ros.filtering.mixture import MOST_KEPT
from sensorsel_ros.filtering.mixture_update import fuse_mixtures
from sensorsel_ros.filtering.splitting import MAX_NONLINEARITY, refine
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network

_MOST_PIECES = 4 * MOST_KEPT  # within a step
_WORK = 5e6  # components x values x states^2 a step; with hundreds awake, few components are needed
_ALIKE = MAX_COUPLED_ROWS // 4  # values by which targets may differ, and still be padded alike
_NO_READINGS = Gating()

_Part = tuple[Array, Bank, list[Gating]]
"""Some rows, their updated bank, and how their readings fared."""


def fuse(
    bank: Bank,
    networks: Sequence[Network],
    readings: Sequence[Sequence[Reading]],
    gate: float | None,
) -> tuple[Bank, list[Gating]]:
    """Update predicted tracks. Each row has its own network, and at most a reading a sensor."""
    if bank.network.catalogue.has_drift:
        bank = bank.using([[reading.sensor for reading in own] for own in readings])
    width = bank.network.catalogue.width
    sizes = [ceil(len(own) * width / _ALIKE) for own in readings]

    parts = []
    found = [_NO_READINGS] * bank.rows
    for (network, size), group in grouped(zip(networks, sizes, strict=True)).items():
        if not size:
            continue
        rows = np.array(group)
        alike = bank.only(rows)
        batch = Batch.of_each(network, alike.stamps, [readings[row] for row in group])
        for places, updated, gatings in _fused(network, alike, batch, gate):
            parts.append((rows[places], updated))
            for row, gating in zip(rows[places].tolist(), gatings, strict=True):
                found[row] = gating
    return bank.assign(*parts), found


def _fused(network: Network, bank: Bank, batch: Batch, gate: float | None) -> Iterator[_Part]:
    """Update targets that share a network, in up to two parts."""
    is_gaussian = network.catalogue.shapes.is_gaussian[batch.sensors].all(axis=1)
    is_gaussian &= bank.owners.counts == 1
    is_simple = is_gaussian & _is_plainly_linear(network, bank, batch)

    if not is_simple.all():
        rows = np.flatnonzero(~is_simple)
        others = bank.only(rows)
        readings = batch.of_targets(rows)
        most = _most_components(others, readings)
        limit = float(gate_limits(gate)[1])
        fitted = refine(network, others.components, others.owners, readings, limit, most)

        is_linear = (fitted.owners.counts == 1) & (
            fitted.owners.most(fitted.nonlinearities) <= MAX_NONLINEARITY
        )
        is_simple[rows] = is_gaussian[rows] & is_linear
        if len(mixed := np.flatnonzero(~is_simple[rows])):
            inputs = others.only(mixed), readings.of_targets(mixed), fitted.of_beliefs(mixed)
            yield rows[mixed], *fuse_mixtures(network, *inputs, limit, most[mixed])

    if len(rows := np.flatnonzero(is_simple)):
        yield rows, *fuse_gaussians(network, bank.only(rows), batch.of_targets(rows), gate)


def _most_components(bank: Bank, batch: Batch) -> Array:
    """Return how many pieces each belief can afford within the step, (T,)."""
    width = bank.network.catalogue.width
    states = bank.network.motion.size + width * (bank.drifting != NO_SENSOR).sum(axis=1)
    work = batch.is_real.sum(axis=1) * width * states**2
    return np.minimum(np.maximum(_WORK / work, MOST_KEPT / 4), _MOST_PIECES).astype(int)


def _is_plainly_linear(network: Network, bank: Bank, batch: Batch) -> Array:
    """Tell, without fitting lines, whose sensors are linear, or ranges linear across a Gaussian.

    From a distance d, a belief whose position has the trace t leaves a misfit of variance at most
    t^2 / 2 d^2. Half the usual share is allowed, as that holds only to second order.
    """
    catalogue = network.catalogue
    sensors = batch.sensors
    is_linear = catalogue.linear[sensors].all(axis=1)
    is_range = catalogue.is_distance[sensors]
    if batch.stated is not None:
        is_range = is_range & np.isnan(batch.stated[..., 0, 0])
    if not is_range.any():
        return np.asarray(is_linear)
    traces = network.motion.dims * bank.position_variances[:, None]
    points = network.motion.point(bank.means)
    squares = ((network.positions[sensors] - points[:, None]) ** 2).sum(axis=2)
    noise = (network.white_noise[sensors, 0] / network.gains(sensors) ** 2)[..., 0]
    is_far = traces * np.maximum(traces, noise) <= MAX_NONLINEARITY * noise * squares
    return is_linear | (is_range & is_far).all(axis=1)

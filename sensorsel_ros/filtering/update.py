"""Fuse a step's readings into a bank, each belief by the simplest filter that suits it.

One Gaussian will do when the belief has one component, the errors are Gaussian, and the sensors are
nearly linear across it. The other beliefs go to the Gaussian sum filter. Either way, a belief's
result does not depend on which others are fused with it.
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
from sensorsel_ros.filtering.mixture import MAX_COMPONENTS
from sensorsel_ros.filtering.mixture_update import fuse_mixtures
from sensorsel_ros.filtering.splitting import MAX_NONLINEARITY, split_until_linear
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network

# Within a step, a belief may be split into as many components as `_WORK_BUDGET` pays for, between
# these limits. With hundreds of sensors awake that is few, but the posterior is then narrow too.
_WORK_BUDGET = 5e6  # components x values x states^2
_MIN_SPLIT_BUDGET = MAX_COMPONENTS / 4
_MAX_SPLIT_BUDGET = 4 * MAX_COMPONENTS

_SIZE_CLASS_WIDTH = MAX_COUPLED_ROWS // 4
"""Targets are batched by their number of values, in classes so wide, and padded to the longest.

It divides `MAX_COUPLED_ROWS`, so padding never takes a target over that limit.
"""

_NO_READINGS = Gating()

_Part = tuple[Array, Bank, list[Gating]]
"""The indices of some rows, their updated bank, and what the gate made of their readings."""


def fuse(
    bank: Bank,
    networks: Sequence[Network],
    readings: Sequence[Sequence[Reading]],
    gate: float | None,
) -> tuple[Bank, list[Gating]]:
    """Update predicted tracks. Each row has its own network, and at most one reading per sensor.

    `gate` is the probability that a good reading passes, or None for no gate.
    """
    if bank.network.catalogue.has_drift:
        bank = bank.using([[reading.sensor for reading in of_row] for of_row in readings])
    width = bank.network.catalogue.width
    size_classes = [ceil(len(of_row) * width / _SIZE_CLASS_WIDTH) for of_row in readings]

    parts = []
    gatings = [_NO_READINGS] * bank.rows
    for (network, size_class), group in grouped(zip(networks, size_classes, strict=True)).items():
        if not size_class:
            continue
        rows = np.array(group)
        group_bank = bank.only(rows)
        batch = Batch.of_each(network, group_bank.stamps, [readings[row] for row in group])
        for indices, updated, part_gatings in _fuse_group(network, group_bank, batch, gate):
            part_rows = rows[indices]
            parts.append((part_rows, updated))
            for row, gating in zip(part_rows.tolist(), part_gatings, strict=True):
                gatings[row] = gating
    return bank.assign(*parts), gatings


def _fuse_group(network: Network, bank: Bank, batch: Batch, gate: float | None) -> Iterator[_Part]:
    """Update targets that share a network: first by the Gaussian sum filter, then by Kalman's."""
    is_gaussian = network.catalogue.shapes.is_gaussian[batch.sensors].all(axis=1)
    is_gaussian &= bank.owners.counts == 1
    suits_kalman = is_gaussian & _is_clearly_linear(network, bank, batch)

    if not suits_kalman.all():
        rows = np.flatnonzero(~suits_kalman)
        candidates = bank.only(rows)
        readings = batch.of_targets(rows)
        max_components = _split_budgets(candidates, readings)
        nis_limit = float(gate_limits(gate)[1])
        linearised = split_until_linear(
            network, candidates.components, candidates.owners, readings, nis_limit, max_components
        )

        # The regression may show that a Gaussian needs no split after all.
        is_unsplit = linearised.owners.counts == 1
        is_linear = linearised.owners.most(linearised.nonlinearities) <= MAX_NONLINEARITY
        suits_kalman[rows] = is_gaussian[rows] & is_unsplit & is_linear
        mixed = np.flatnonzero(~suits_kalman[rows])  # indices among the candidates
        if len(mixed):
            updated, gatings = fuse_mixtures(
                network,
                candidates.only(mixed),
                readings.of_targets(mixed),
                linearised.of_beliefs(mixed),
                nis_limit,
                max_components[mixed],
            )
            yield rows[mixed], updated, gatings

    rows = np.flatnonzero(suits_kalman)
    if len(rows):
        updated, gatings = fuse_gaussians(network, bank.only(rows), batch.of_targets(rows), gate)
        yield rows, updated, gatings


def _split_budgets(bank: Bank, batch: Batch) -> Array:
    """Return how many components each belief may have within the step, (T,)."""
    width = bank.network.catalogue.width
    states = bank.network.motion.size + width * (bank.drifting != NO_SENSOR).sum(axis=1)
    work_per_component = batch.is_real.sum(axis=1) * width * states**2
    affordable = _WORK_BUDGET / work_per_component
    return np.minimum(np.maximum(affordable, _MIN_SPLIT_BUDGET), _MAX_SPLIT_BUDGET).astype(int)


def _is_clearly_linear(network: Network, bank: Bank, batch: Batch) -> Array:
    """Tell, without a regression, which targets (T,) have only linear sensors, or only far ranges.

    At a distance d from a Gaussian whose position's covariance has the trace t, a range's misfit
    has a variance of at most t^2 / (2 d^2). That holds only to second order, so it is allowed half
    of `MAX_NONLINEARITY` times the noise's variance R:

        t^2 <= MAX_NONLINEARITY R d^2.

    Where t < R, t R stands in for t^2. That keeps the Gaussian narrow beside d, which the expansion
    needs.
    """
    catalogue = network.catalogue
    sensors = batch.sensors
    is_linear = catalogue.linear[sensors].all(axis=1)
    is_range = catalogue.is_distance[sensors]
    if batch.stated is not None:  # R below does not hold for a reading with its own covariance.
        is_range = is_range & np.isnan(batch.stated[..., 0, 0])
    if not is_range.any():
        return np.asarray(is_linear)
    traces = network.motion.dims * bank.position_variances[:, None]
    points = network.motion.point(bank.means)
    squared_distances = ((network.positions[sensors] - points[:, None]) ** 2).sum(axis=2)
    noise = (network.white_noise[sensors, 0] / network.gains(sensors) ** 2)[..., 0]  # m^2
    is_far = traces * np.maximum(traces, noise) <= MAX_NONLINEARITY * noise * squared_distances
    return is_linear | (is_range & is_far).all(axis=1)

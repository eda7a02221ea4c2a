"""How sensors of one type lend each other data where their own are short."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtr

from sensorsel_ros.calibration import fitting
from sensorsel_ros.calibration.fitting import CLEAR, LEAST_WHITE, Memory
from sensorsel_ros.calibration.samples import Keys
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.scenario.scenario import Scenario

_LEAST_LENDERS = 3  # sensors, for a median
_LEAST_DRIFT = 0.05  # of the variance; less is not worth a state in the filter


def pooled(estimates: Array, variances: Array) -> tuple[Array, Array]:
    """Draw several sensors' estimates of one figure together. Returns them and their variances.

    They are taken for one value unless they differ by more than chance allows. If they do, each
    moves towards the common value as far as its own doubt compares with the spread between
    sensors, which is DerSimonian and Laird's estimate.
    """
    weights = 1 / np.maximum(variances, 1e-200)
    common = np.average(estimates, weights=weights)
    scatter, degrees = weights @ (estimates - common) ** 2, len(weights) - 1
    if not degrees or scatter < chdtri(degrees, 2 * ndtr(-CLEAR)):
        return np.full(len(weights), common), np.full(len(weights), 1 / weights.sum())
    shares = weights / weights.sum()
    between = (scatter - degrees) / weights.sum() / max(1 - shares @ shares, 1e-12)
    common = np.average(estimates, weights=1 / (variances + between))
    trust = between / (between + variances)
    return common + trust * (estimates - common), trust * variances


def pooled_memories(tables: Sequence[Array]) -> list[Memory]:
    """Fit each sensor's memory from centred errors (T, m), leaning on the others.

    A short record often hides a drift. A sensor wrongly thought free of it would be the planner's
    favourite, so it takes clear evidence for one to differ from the rest.
    """
    common = fitting.common_memory([column for table in tables for column in table.T])
    own = [fitting.common_memory(list(table.T)) for table in tables]
    if not common.share:
        return own
    shares, doubts = [], []
    for table in tables:
        correlation, pairs = np.mean([fitting.autocorrelation(c) for c in table.T], axis=0)
        curve = common.decay ** np.arange(1, len(pairs) + 1)
        weight = max(pairs @ curve**2, 1e-9)
        shares.append((pairs * curve) @ correlation / weight)
        doubts.append(common.inflation**2 / 2 / weight)
    result = []
    for share, memory, table in zip(
        pooled(*np.array([shares, doubts]))[0], own, tables, strict=True
    ):
        spans = np.isfinite(table[:, 0]).sum() / (2 * max(memory.steps, common.steps))
        if memory.share and spans > 100:  # So many time constants give its own to a tenth or two.
            result.append(memory)
        else:
            is_drifting = share >= _LEAST_DRIFT
            result.append(
                Memory(min(share, 1 - LEAST_WHITE), common.steps) if is_drifting else Memory()
            )
    return result


def borrowed_keys(scenario: Scenario, keys: dict[int, Keys]) -> dict[int, Keys]:
    """Give sensors with too few readings the median figures of the others of their type.

    Left with a guess that is more hopeful than the fitted figures, they would be chosen first.
    """
    catalogue, jammed, result = scenario.catalogue, scenario.network.jammed, {}
    for number in range(len(catalogue.groups)):
        members = set(np.flatnonzero(catalogue.group == number).tolist()) - jammed
        fitted = [keys[sensor] for sensor in sorted(members & keys.keys())]
        if len(fitted) >= _LEAST_LENDERS and not catalogue.linear[min(members)]:
            typical = {key: value for key, value in _median(fitted).items() if key != "detection"}
            result.update(dict.fromkeys(members - keys.keys(), _in_doubt(typical, fitted)))
    return result


def _in_doubt(typical: Keys, lenders: Sequence[Keys]) -> Keys:
    """Allow for a radio to differ from the typical one as much as the others do."""
    typical = dict(typical)
    if typical.get("floor") is not None:
        typical["floor_noise"] += np.var([one["floor"] for one in lenders])
    if typical.get("reference") is not None and (drift := typical.get("drift")):
        unknown = np.var([one["reference"] for one in lenders])
        typical["drift"] = drift | {"variance": drift["variance"] + unknown}
    return typical


def _median(values: Sequence[Any]) -> Any:
    """Return the median of numbers, arrays, or mappings of them; None if most are None."""
    given = [value for value in values if value is not None]
    if 2 * len(given) < len(values):
        return None
    if isinstance(given[0], dict):
        return {key: _median([one.get(key) for one in given]) for key in given[0]}
    return np.median([np.diag(np.diag(v)) if np.ndim(v) == 2 else v for v in given], axis=0)

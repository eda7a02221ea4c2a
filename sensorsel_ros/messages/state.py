"""The tracker's whole estimate, as `target/state` or `targets/state`.

Each is a point cloud of one point. That of a single target has its fields as they are. Several
targets have the same fields end to end, and `lengths` says whose is what.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from math import isfinite
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import LARGEST, Array, covariance_fault
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.mixture import Mixture
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.learning.figures import KINDS
from sensorsel_ros.messages.basics import nanoseconds
from sensorsel_ros.messages.cloud import cloud, cloud_fields, text_column, texts_of
from sensorsel_ros.model.corrections import Corrections, Figure
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.estimate import FAULT_NAMES, SINGLE, Estimate, TargetEstimate
from sensorsel_ros.tracking.joining import Part
from sensorsel_ros.tracking.shares import MOST_SHARES, WHOLE, Share

_AS_THEY_ARE = (
    "heard",
    "missed",
    "lost",
    "nis",
    "degrees",
    "late",
    "refused",
    "distrusted",
    "disputed",
)
_MIXTURE = ("component_weights", "component_means", "component_covariances")
_FIELDS = ("mean", "covariance", "drifting", *_AS_THEY_ARE, *FAULT_NAMES, *_MIXTURE)
_OF_ALL = ("existence", "heard", "missed", "nis", "degrees")
_EMPTY: Array = np.zeros(0)


def state_to_message(
    scenario: Scenario, estimate: Estimate, share: Share = WHOLE, sender: int = 0
) -> Any:
    is_single = scenario.targets is None
    fields = _target_fields(estimate.targets[SINGLE]) if is_single else _joined_fields(estimate)
    if (learnt := _learnt_rows(estimate)).size:
        fields["learnt"] = learnt.ravel()
    if any(hidden := [one.track.hidden for one in estimate.targets.values()]):
        fields["hidden"] = np.array(hidden)
    if any(asleep := [one.asleep for one in estimate.targets.values()]):
        fields["asleep"] = np.array(asleep)
    if share != WHOLE:
        fields["share"] = np.array([*share, sender])
    columns = {name: values[None] for name, values in fields.items()}
    return cloud(estimate.stamp, scenario.network.frame, columns)


def state_from_message(scenario: Scenario, message: Any) -> Part:
    scenario.network.check_frame(message.header.frame_id, "the state")
    fields = {name: values.ravel() for name, values in cloud_fields(message).items()}
    estimate = _read_estimate(scenario, nanoseconds(message.header.stamp), fields)
    if "share" not in fields:
        return Part(estimate)
    numbers = np.nan_to_num(fields["share"]).clip(0, 2**53).astype(int).tolist()
    is_labelled = scenario.targets and scenario.targets.listed
    if not (is_labelled and len(numbers) == 3 and 1 <= numbers[0] <= numbers[1] <= MOST_SHARES):
        raise RejectedError("bad_value", "the state's share is no share of labelled targets")
    return Part(estimate, Share(*numbers[:2]), numbers[2])


def _read_estimate(scenario: Scenario, stamp: int, fields: dict[str, Array]) -> Estimate:
    network = scenario.network
    if scenario.targets is None:
        estimate = Estimate.of_single(_read_target(network, stamp, fields))
    else:
        estimate = _read_joined(network, stamp, fields)
    if "hidden" in fields:
        estimate = _with_hidden(estimate, fields["hidden"])
    if "asleep" in fields:
        estimate = _with_asleep(estimate, fields["asleep"])
    if "learnt" not in fields:
        return estimate
    return replace(estimate, learnt=_read_learnt(network, fields["learnt"], list(estimate.targets)))


def _with_hidden(estimate: Estimate, hidden: Array) -> Estimate:
    if len(hidden) != len(estimate.targets) or not ((hidden >= 0) & (hidden < LARGEST)).all():
        raise RejectedError("bad_value", "the state's hidden error is no variance for each track")
    pairs = zip(estimate.targets.items(), hidden.tolist(), strict=True)
    targets = {
        name: replace(one, track=replace(one.track, hidden=own)) for (name, one), own in pairs
    }
    return replace(estimate, targets=targets)


def _with_asleep(estimate: Estimate, asleep: Array) -> Estimate:
    if len(asleep) != len(estimate.targets) or not ((asleep >= 0) & (asleep <= 1)).all():
        raise RejectedError("bad_value", "the state's asleep is no chance for each track")
    pairs = zip(estimate.targets.items(), asleep.tolist(), strict=True)
    return replace(estimate, targets={name: replace(one, asleep=own) for (name, one), own in pairs})


def _learnt_rows(estimate: Estimate) -> Array:
    """Return a row for each correction: its place in `KINDS`, its sensor, target and value.

    -1 stands for all sensors or targets. Targets that are not tracked now are left out.
    """
    places = {name: place for place, name in enumerate([None, *estimate.targets], -1)}
    rows = [
        [KINDS.index(key[:2]), -1 if key.sensor is None else key.sensor, places[key.target], value]
        for key, value in estimate.learnt.items()
        if key.target in places
    ]
    return np.array(rows)


def _read_learnt(network: Network, values: Array, targets: list[str]) -> Corrections:
    most = np.array([len(KINDS), len(network.catalogue), len(targets), LARGEST])
    rows = values[: values.size // 4 * 4].reshape(-1, 4)
    if rows.size < values.size or not ((rows >= [0, -1, -1, -LARGEST]) & (rows < most)).all():
        raise RejectedError("bad_value", "the state's learnt figures do not fit the scenario")
    names = [*targets, None]
    return {
        Figure(*KINDS[int(kind)], None if sensor < 0 else int(sensor), names[int(target)]): value
        for kind, sensor, target, value in rows.tolist()
    }


def _target_fields(estimate: TargetEstimate) -> dict[str, Array]:
    """Return one target's estimate as flat arrays, by the names of `_FIELDS`."""
    track = estimate.track
    parts: dict[str, Any] = {"mean": track.mean, "covariance": track.covariance}
    parts["drifting"] = track.drifting
    parts.update({name: getattr(estimate, name) for name in _AS_THEY_ARE})
    for name in FAULT_NAMES:
        parts[name] = [sensor for sensor, fault in estimate.faults if fault == name]
    if track.mixture:
        parts.update(zip(_MIXTURE, vars(track.mixture).values(), strict=True))
    return {name: np.ravel(part) for name, part in parts.items()}


def _joined_fields(estimate: Estimate) -> dict[str, Array]:
    """Return all targets' fields end to end. Tentative tracks come last, and have no names."""
    targets = [*estimate.targets.values(), *estimate.tentative]
    each = [_target_fields(target) for target in targets]
    fields = {f"all_{name}": np.ravel(getattr(estimate, name)) for name in _OF_ALL}
    if estimate.stuck:
        fields["all_stuck"] = np.array(estimate.stuck)
    fields["lengths"] = np.ravel([[len(own.get(name, ())) for name in _FIELDS] for own in each])
    for name in _FIELDS:
        fields[name] = np.concatenate([_EMPTY, *(own.get(name, _EMPTY) for own in each)])
    fields["targets"] = text_column([*estimate.targets, *[""] * len(estimate.tentative)]).ravel()
    return fields


def _read_joined(network: Network, stamp: int, fields: dict[str, Array]) -> Estimate:
    """Check and read what `_joined_fields` gave."""
    each = [(name, _read_target(network, stamp, own)) for name, own in _by_target(fields)]
    existence = fields.get("all_existence", _EMPTY)
    if len(existence) not in (0, len(each)) or not ((existence > 0) & (existence <= 1)).all():
        raise RejectedError("bad_value", "the state's existence is no chance for each track")
    return Estimate(
        stamp=stamp,
        targets={name: own for name, own in each if name},
        tentative=tuple(own for name, own in each if not name),
        existence=tuple(existence.tolist()),
        heard=_sensors(network, fields, "all_heard"),
        missed=_sensors(network, fields, "all_missed"),
        stuck=_sensors(network, fields, "all_stuck"),
        nis=_number(fields, "all_nis"),
        degrees=int(_number(fields, "all_degrees")),
    )


def _by_target(fields: dict[str, Array]) -> Iterator[tuple[str, dict[str, Array]]]:
    try:
        lengths = np.nan_to_num(fields.get("lengths", _EMPTY)).clip(0, 2**31).astype(int)
        ends = lengths.reshape(-1, len(_FIELDS)).cumsum(axis=0)
        names = texts_of(fields["targets"].reshape(len(ends), -1)) if len(ends) else []
    except (KeyError, ValueError):
        raise RejectedError("bad_message", "the state's lengths do not fit its targets") from None
    for name, bounds in zip(names, pairwise([[0] * len(_FIELDS), *ends.tolist()]), strict=True):
        spans = zip(_FIELDS, *bounds, strict=True)
        yield name, {key: fields.get(key, _EMPTY)[a:b] for key, a, b in spans if a < b}


def _sensors(network: Network, fields: dict[str, Array], name: str) -> tuple[int, ...]:
    found = fields.get(name, _EMPTY).tolist()
    if not all(0 <= sensor < len(network.catalogue) for sensor in found):
        raise RejectedError("unknown_id", "the state names a sensor that is not in the scenario")
    return tuple(map(int, found))


def _number(fields: dict[str, Array], name: str) -> float:
    total = sum(fields.get(name, _EMPTY).tolist())
    return total if isfinite(total) else 0.0


def _read_target(network: Network, stamp: int, fields: dict[str, Array]) -> TargetEstimate:
    """Check and read what `_target_fields` gave."""
    sensors, number = partial(_sensors, network, fields), partial(_number, fields)
    drifting = sensors("drifting")
    size = network.motion.size + len(drifting) * network.catalogue.width
    mean, covariance = _gaussians(fields.get("mean"), fields.get("covariance"), 1, size)
    scaled = covariance[0] / max(1.0, np.abs(covariance).max() / LARGEST / 0.5)
    if fault := covariance_fault(scaled, definite=False):
        raise RejectedError("bad_covariance", f"the state's covariance {fault}")
    last_used, mixture = (stamp,) * len(drifting), _mixture(network, fields)
    return TargetEstimate(
        track=Track(stamp, mean[0], covariance[0], drifting, last_used, mixture),
        heard=sensors("heard"),
        missed=sensors("missed"),
        lost=bool(number("lost")),
        nis=number("nis"),
        degrees=int(number("degrees")),
        late=sensors("late"),
        refused=sensors("refused"),
        distrusted=sensors("distrusted"),
        disputed=bool(number("disputed")),
        faults=tuple(sorted((sensor, name) for name in FAULT_NAMES for sensor in sensors(name))),
    )


def _mixture(network: Network, fields: dict[str, Array]) -> Mixture | None:
    weights, means, covariances = map(fields.get, _MIXTURE)
    if weights is None:
        return None
    if not ((weights > 0).all() and abs(weights.sum() - 1) < 1e-6):
        raise RejectedError("bad_value", "the state's weights are not positive with a sum of 1")
    return Mixture(weights, *_gaussians(means, covariances, len(weights), network.motion.size))


def _gaussians(
    means: Array | None, covariances: Array | None, count: int, size: int
) -> tuple[Array, Array]:
    """Return flat fields as (count, size) and (count, size, size)."""
    if (
        means is None
        or covariances is None
        or (means.size, covariances.size) != (count * size, count * size**2)
    ):
        raise RejectedError(
            "bad_message", "the state's size does not fit; use one scenario for all nodes"
        )
    if not (np.abs(means) <= LARGEST).all():
        raise RejectedError("bad_value", "the state is not finite")
    if not np.isfinite(covariances).all():
        raise RejectedError("bad_covariance", "the state's covariance holds NaN or infinity")
    return means.reshape(count, size), covariances.reshape(count, size, size)

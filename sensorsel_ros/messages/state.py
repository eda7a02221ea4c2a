"""The tracker's whole estimate, as `target/state` or `targets/state`.

Each is a point cloud of one point. That of a single target has its fields as they are. Several
targets have the same fields end to end, and `lengths` says whose is what.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, pairwise
from math import isfinite
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import LARGEST, Array, covariance_fault
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.mixture import Mixture
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.fitting.parameters import KINDS
from sensorsel_ros.messages.basics import nanoseconds
from sensorsel_ros.messages.cloud import cloud, cloud_fields, text_column, texts_of
from sensorsel_ros.model.corrections import Corrections, Parameter
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.odometry import NO_DRIVE, Drive
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.estimate import FAULT_NAMES, SINGLE, Estimate, TargetEstimate
from sensorsel_ros.tracking.joining import Part
from sensorsel_ros.tracking.shares import MOST_SHARES, WHOLE, Share

_MIXTURE = ("component_weights", "component_means", "component_covariances")
_FIELDS = (
    *("mean", "covariance", "drifting", "heard", "missed", "lost", "nis", "degrees", "late"),
    *("refused", "distrusted", "disputed", *FAULT_NAMES, *_MIXTURE),
)
"""In the order of `lengths`."""

_SENSORS = ("heard", "missed", "late", "refused", "distrusted")
_NUMBERS = ("lost", "nis", "degrees", "disputed")
_OF_ALL = ("existence", "heard", "missed", "nis", "degrees")
_EMPTY: Array = np.zeros(0)


def state_to_message(
    scenario: Scenario, estimate: Estimate, share: Share = WHOLE, sender: int = 0
) -> Any:
    is_single = scenario.targets is None
    fields = (
        _target_fields([estimate.targets[SINGLE]])[0] if is_single else _joined_fields(estimate)
    )
    if (learnt := _learnt_rows(estimate)).size:
        fields["learnt"] = learnt.ravel()
    if any(hidden := [one.track.hidden for one in estimate.targets.values()]):
        fields["hidden"] = np.array(hidden)
    if any(asleep := [one.asleep for one in estimate.targets.values()]):
        fields["asleep"] = np.array(asleep)
    if scenario.robots:
        fields["drive"] = np.ravel([one.track.drive for one in estimate.targets.values()])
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
        lengths = np.array([[len(fields.get(name, _EMPTY)) for name in _FIELDS]])
        estimate = Estimate.of_single(_read_targets(network, stamp, fields, lengths, 1)[0])
    else:
        estimate = _read_joined(network, stamp, fields)
    if "learnt" not in fields:
        return estimate
    return replace(estimate, learnt=_read_learnt(network, fields["learnt"], list(estimate.targets)))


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
        Parameter(*KINDS[int(kind)], None if sensor < 0 else int(sensor), names[int(target)]): value
        for kind, sensor, target, value in rows.tolist()
    }


def _target_fields(targets: Sequence[TargetEstimate]) -> tuple[dict[str, Array], Array]:
    """Return K targets' values end to end, by the names of `_FIELDS`, and their lengths (K, F)."""
    tracks = [one.track for one in targets]
    mixtures = [vars(one.mixture).values() if one.mixture else [_EMPTY] * 3 for one in tracks]
    arrays = [(one.mean, one.covariance, *rest) for one, rest in zip(tracks, mixtures, strict=True)]
    fields, lengths = {}, {}
    for column, name in enumerate(("mean", "covariance", *_MIXTURE)):
        fields[name] = np.concatenate([_EMPTY, *(own[column] for own in arrays)], axis=None)
        lengths[name] = [own[column].size for own in arrays]
    lists = {name: [getattr(one, name) for one in targets] for name in _SENSORS}
    lists |= {name: [(getattr(one, name),) for one in targets] for name in _NUMBERS}
    lists["drifting"] = [one.drifting for one in tracks]
    for name in FAULT_NAMES:
        lists[name] = [
            one.faults and [s for s, kind in one.faults if kind == name] for one in targets
        ]
    for name, each in lists.items():
        fields[name], lengths[name] = np.fromiter(chain(*each), float), list(map(len, each))
    return {name: fields[name] for name in _FIELDS}, np.array([lengths[n] for n in _FIELDS]).T


def _joined_fields(estimate: Estimate) -> dict[str, Array]:
    """Return all targets' fields end to end. Tentative tracks come last, and have no names."""
    fields = {f"all_{name}": np.ravel(getattr(estimate, name)) for name in _OF_ALL}
    if estimate.stuck:
        fields["all_stuck"] = np.array(estimate.stuck)
    own, lengths = _target_fields([*estimate.targets.values(), *estimate.tentative])
    names = text_column([*estimate.targets, *[""] * len(estimate.tentative)])
    return {**fields, "lengths": lengths.ravel(), **own, "targets": names.ravel()}


def _read_joined(network: Network, stamp: int, fields: dict[str, Array]) -> Estimate:
    """Check and read what `_joined_fields` gave."""
    try:
        lengths = np.nan_to_num(fields.get("lengths", _EMPTY)).clip(0, 2**31).astype(int)
        lengths = lengths.reshape(-1, len(_FIELDS))
        names = texts_of(fields["targets"].reshape(len(lengths), -1)) if len(lengths) else []
    except (KeyError, ValueError):
        raise RejectedError("bad_message", "the state's lengths do not fit its targets") from None
    targets = _read_targets(network, stamp, fields, lengths, sum(map(bool, names)))
    existence = fields.get("all_existence", _EMPTY)
    if len(existence) not in (0, len(names)) or not ((existence > 0) & (existence <= 1)).all():
        raise RejectedError("bad_value", "the state's existence is no chance for each track")
    return Estimate(
        stamp=stamp,
        targets={name: own for name, own in zip(names, targets, strict=True) if name},
        tentative=tuple(own for name, own in zip(names, targets, strict=True) if not name),
        existence=tuple(existence.tolist()),
        heard=_sensors(network, fields, "all_heard"),
        missed=_sensors(network, fields, "all_missed"),
        stuck=_sensors(network, fields, "all_stuck"),
        nis=_number(fields.get("all_nis", _EMPTY).tolist()),
        degrees=int(_number(fields.get("all_degrees", _EMPTY).tolist())),
    )


def _sensors(network: Network, fields: dict[str, Array], name: str) -> tuple[int, ...]:
    found = fields.get(name, _EMPTY).tolist()
    if not all(0 <= sensor < len(network.catalogue) for sensor in found):
        raise RejectedError("unknown_id", "the state names a sensor that is not in the scenario")
    return tuple(map(int, found))


def _number(values: Sequence[float]) -> float:
    return total if isfinite(total := sum(values)) else 0.0


def _of_named(
    fields: dict[str, Array], name: str, named: int, count: int, most: float
) -> list[float]:
    """Read a figure that only the first so many tracks have, and that is left out if all are 0."""
    values = fields.get(name, np.zeros(named))
    if len(values) != named or not ((values >= 0) & (values <= most)).all():
        raise RejectedError("bad_value", f"the state's {name} is no figure for each track")
    return values.tolist() + [0.0] * (count - named)


def _drives(fields: dict[str, Array], named: int, count: int) -> list[Drive]:
    """Read what odometry said of each named target's step. It is left out without robots."""
    if "drive" not in fields:
        return [NO_DRIVE] * count
    rows = _shaped(fields["drive"], named, len(NO_DRIVE))
    if not ((np.abs(rows) <= LARGEST).all() and (rows[:, 3:] >= 0).all()):
        raise RejectedError("bad_value", "the state's drive is not what odometry can say")
    return [Drive(*row) for row in rows.tolist()] + [NO_DRIVE] * (count - named)


def _read_targets(
    network: Network, stamp: int, fields: dict[str, Array], lengths: Array, named: int
) -> list[TargetEstimate]:
    """Check and read what `_target_fields` gave. Each field is checked whole, and then cut up."""
    whole: dict[str, Any] = {name: fields.get(name, _EMPTY) for name in _FIELDS}
    if not all((np.abs(whole[name]) <= LARGEST).all() for name in ("mean", "component_means")):
        raise RejectedError("bad_value", "the state is not finite")
    if not all(np.isfinite(whole[n]).all() for n in ("covariance", "component_covariances")):
        raise RejectedError("bad_covariance", "the state's covariance holds NaN or infinity")
    whole |= {n: _sensors(network, fields, n) for n in ("drifting", *_SENSORS, *FAULT_NAMES)}
    whole |= {name: whole[name].tolist() for name in _NUMBERS}
    bounds = np.vstack([np.zeros(len(_FIELDS), int), lengths.cumsum(axis=0)]).T.tolist()
    columns = {
        name: [whole[name][start:end] for start, end in pairwise(ends)]
        for name, ends in zip(_FIELDS, bounds, strict=True)
    }
    columns["hidden"] = _of_named(fields, "hidden", named, len(lengths), LARGEST)
    columns["asleep"] = _of_named(fields, "asleep", named, len(lengths), 1.0)
    columns["drive"] = _drives(fields, named, len(lengths))
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    targets = [_target(network, stamp, row) for row in rows]
    _check_covariances([one.track.covariance for one in targets])
    return targets


def _target(network: Network, stamp: int, own: dict[str, Any]) -> TargetEstimate:
    drifting, states, mixture = own["drifting"], network.motion.size, None
    size = states + len(drifting) * network.catalogue.width
    if count := len(weights := own["component_weights"]):
        if not (min(shares := weights.tolist()) > 0 and abs(sum(shares) - 1) < 1e-6):
            raise RejectedError("bad_value", "the state's weights are not positive with a sum of 1")
        means = _shaped(own["component_means"], count, states)
        mixture = Mixture(
            weights, means, _shaped(own["component_covariances"], count, states, states)
        )
    mean, covariance = _shaped(own["mean"], size), _shaped(own["covariance"], size, size)
    last_used = (stamp,) * len(drifting)
    return TargetEstimate(
        track=Track(
            stamp, mean, covariance, drifting, last_used, mixture, own["hidden"], own["drive"]
        ),
        heard=own["heard"],
        missed=own["missed"],
        lost=bool(_number(own["lost"])),
        nis=_number(own["nis"]),
        degrees=int(_number(own["degrees"])),
        late=own["late"],
        refused=own["refused"],
        distrusted=own["distrusted"],
        disputed=bool(_number(own["disputed"])),
        faults=tuple(sorted([(sensor, name) for name in FAULT_NAMES for sensor in own[name]])),
        asleep=own["asleep"],
    )


def _shaped(values: Array, *shape: int) -> Array:
    try:
        return values.reshape(shape)
    except ValueError:
        raise RejectedError(
            "bad_message", "the state's size does not fit; use one scenario for all nodes"
        ) from None


def _check_covariances(matrices: list[Array]) -> None:
    """Those of one size are tried together, and looked at one by one only if that fails."""
    for size in set(map(len, matrices)):
        stack = np.array([one for one in matrices if len(one) == size])
        with suppress(np.linalg.LinAlgError):
            if np.array_equal(stack, stack.swapaxes(1, 2)):
                np.linalg.cholesky(stack)
                continue
        for one in stack:
            scaled = one / max(1.0, np.abs(one).max() / LARGEST / 0.5)
            if fault := covariance_fault(scaled, definite=False):
                raise RejectedError("bad_covariance", f"the state's covariance {fault}")

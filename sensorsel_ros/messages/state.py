"""The tracker's full estimate, as `target/state` or `targets/state`.

Each is a point cloud of one point, whose fields are flat arrays; docs/nodes.md lists them. With
several targets, each field holds the values of all targets in turn, and the field `lengths` says
how many belong to each. Fields that start with `all_` are of the estimate as a whole.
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
from sensorsel_ros.tracking.shares import MAX_SHARES, WHOLE, Share

_MIXTURE_FIELDS = ("component_weights", "component_means", "component_covariances")
_TARGET_FIELDS = (
    *("mean", "covariance", "drifting", "heard", "missed", "lost", "nis", "degrees", "late"),
    *("refused", "distrusted", "disputed", *FAULT_NAMES, *_MIXTURE_FIELDS),
)
"""The fields of one target, in the order of the columns of `lengths`."""

# Attributes of a TargetEstimate: lists of sensors, and single numbers.
_SENSOR_FIELDS = ("heard", "missed", "late", "refused", "distrusted")
_SCALAR_FIELDS = ("lost", "nis", "degrees", "disputed")
# Attributes of an Estimate.
_ESTIMATE_FIELDS = ("existence", "heard", "missed", "nis", "degrees")

_EMPTY: Array = np.zeros(0)
_LEARNT_COLUMNS = 4  # of a correction: its kind, sensor, target and value
_ALL = -1  # as the sensor or the target of a correction
_WEIGHT_TOLERANCE = 1e-6  # for the rounding in the sum of a mixture's weights


def state_to_message(
    scenario: Scenario, estimate: Estimate, share: Share = WHOLE, sender: int = 0
) -> Any:
    """Return an estimate as a point cloud. `sender` tells apart nodes that claim one `share`."""
    if scenario.targets is None:
        fields, _ = _pack_targets([estimate.targets[SINGLE]])
    else:
        fields = _pack_several(estimate)

    learnt = _pack_learnt(estimate)
    if learnt.size:
        fields["learnt"] = learnt.ravel()
    targets = estimate.targets.values()
    hidden = [target.track.hidden for target in targets]
    if any(hidden):
        fields["hidden"] = np.array(hidden)
    asleep = [target.asleep for target in targets]
    if any(asleep):
        fields["asleep"] = np.array(asleep)
    if scenario.robots:
        fields["drive"] = np.ravel([target.track.drive for target in targets])
    if share != WHOLE:
        fields["share"] = np.array([*share, sender])

    columns = {name: values[None] for name, values in fields.items()}
    return cloud(estimate.stamp, scenario.network.frame, columns)


def _pack_several(estimate: Estimate) -> dict[str, Array]:
    """Return the fields of several targets. Tentative tracks come last, and have no names."""
    fields = {f"all_{name}": np.ravel(getattr(estimate, name)) for name in _ESTIMATE_FIELDS}
    if estimate.stuck:
        fields["all_stuck"] = np.array(estimate.stuck)
    target_fields, lengths = _pack_targets([*estimate.targets.values(), *estimate.tentative])
    names = text_column(list(estimate.targets) + [""] * len(estimate.tentative))
    return {**fields, "lengths": lengths.ravel(), **target_fields, "targets": names.ravel()}


def _pack_targets(targets: Sequence[TargetEstimate]) -> tuple[dict[str, Array], Array]:
    """Return each of `_TARGET_FIELDS` for all targets in turn, and `lengths` (targets, fields)."""
    fields = {}
    lengths = {}

    arrays_by_target = [_belief_arrays(target.track) for target in targets]
    for column, name in enumerate(("mean", "covariance", *_MIXTURE_FIELDS)):
        arrays = [belief[column] for belief in arrays_by_target]
        fields[name] = np.concatenate([_EMPTY, *arrays], axis=None)
        lengths[name] = [array.size for array in arrays]

    sequences = {"drifting": [target.track.drifting for target in targets]}
    for name in _SENSOR_FIELDS:
        sequences[name] = [getattr(target, name) for target in targets]
    for name in _SCALAR_FIELDS:
        sequences[name] = [(getattr(target, name),) for target in targets]
    for name in FAULT_NAMES:
        sequences[name] = [_faulty(target, name) if target.faults else () for target in targets]
    for name, by_target in sequences.items():
        fields[name] = np.fromiter(chain(*by_target), float)
        lengths[name] = list(map(len, by_target))

    length_table = np.array([lengths[name] for name in _TARGET_FIELDS]).T
    return {name: fields[name] for name in _TARGET_FIELDS}, length_table


def _belief_arrays(track: Track) -> tuple[Array, ...]:
    """Return a track's mean and covariance, and then the arrays of `_MIXTURE_FIELDS`."""
    mixture = track.mixture
    if not mixture:
        return track.mean, track.covariance, _EMPTY, _EMPTY, _EMPTY
    return track.mean, track.covariance, mixture.weights, mixture.means, mixture.covariances


def _faulty(target: TargetEstimate, fault_name: str) -> tuple[int, ...]:
    return tuple(sensor for sensor, fault in target.faults if fault == fault_name)


def _pack_learnt(estimate: Estimate) -> Array:
    """Return a row for each correction: its index in `KINDS`, its sensor, target and value.

    Corrections of targets that are not tracked now are left out.
    """
    target_indices: dict[str | None, int] = {None: _ALL}
    target_indices.update((name, index) for index, name in enumerate(estimate.targets))
    rows = []
    for parameter, value in estimate.learnt.items():
        if parameter.target in target_indices:
            kind = KINDS.index(parameter[:2])
            sensor = _ALL if parameter.sensor is None else parameter.sensor
            rows.append([kind, sensor, target_indices[parameter.target], value])
    return np.array(rows)


def state_from_message(scenario: Scenario, message: Any) -> Part:
    """Check and read what `state_to_message` gave. Raises RejectedError."""
    network = scenario.network
    network.check_frame(message.header.frame_id, "the state")
    fields = {name: values.ravel() for name, values in cloud_fields(message).items()}
    stamp = nanoseconds(message.header.stamp)
    if scenario.targets is None:
        estimate = _unpack_single(network, stamp, fields)
    else:
        estimate = _unpack_several(network, stamp, fields)
    if "learnt" in fields:
        learnt = _unpack_learnt(network, fields["learnt"], list(estimate.targets))
        estimate = replace(estimate, learnt=learnt)
    if "share" not in fields:
        return Part(estimate)
    share, sender = _unpack_share(scenario, fields["share"])
    return Part(estimate, share, sender)


def _unpack_share(scenario: Scenario, values: Array) -> tuple[Share, int]:
    """Return the share and its sender. A float64 holds whole numbers exactly up to 2^53."""
    integers = np.nan_to_num(values).clip(0, 2**53).astype(int).tolist()
    is_labelled = scenario.targets and not scenario.targets.is_unlabelled
    if is_labelled and len(integers) == 3:
        number, total, sender = integers
        if 1 <= number <= total <= MAX_SHARES:
            return Share(number, total), sender
    raise RejectedError("bad_value", "the state's share is not a valid share of labelled targets")


def _unpack_learnt(network: Network, values: Array, target_names: list[str]) -> Corrections:
    lower = [0, _ALL, _ALL, -LARGEST]
    upper = [len(KINDS), len(network.catalogue), len(target_names), LARGEST]
    row_count, left_over = divmod(values.size, _LEARNT_COLUMNS)
    rows = values[: row_count * _LEARNT_COLUMNS].reshape(-1, _LEARNT_COLUMNS)
    if left_over or not ((rows >= lower) & (rows < upper)).all():
        raise RejectedError("bad_value", "the state's learnt parameters do not fit the scenario")
    names_by_index = [*target_names, None]  # `_ALL` indexes the None.
    corrections = {}
    for kind, sensor, target, value in rows.tolist():
        sensor_index = None if sensor < 0 else int(sensor)
        target_name = names_by_index[int(target)]
        corrections[Parameter(*KINDS[int(kind)], sensor_index, target_name)] = value
    return corrections


def _unpack_single(network: Network, stamp: int, fields: dict[str, Array]) -> Estimate:
    lengths = np.array([[len(fields.get(name, _EMPTY)) for name in _TARGET_FIELDS]])
    (target,) = _unpack_targets(network, stamp, fields, lengths, named_count=1)
    return Estimate.of_single(target)


def _unpack_several(network: Network, stamp: int, fields: dict[str, Array]) -> Estimate:
    try:
        lengths = np.nan_to_num(fields.get("lengths", _EMPTY)).clip(0, 2**31).astype(int)
        lengths = lengths.reshape(-1, len(_TARGET_FIELDS))
        names = texts_of(fields["targets"].reshape(len(lengths), -1)) if len(lengths) else []
    except (KeyError, ValueError):
        raise RejectedError("bad_message", "the state's lengths do not fit its targets") from None
    targets = _unpack_targets(network, stamp, fields, lengths, named_count=sum(map(bool, names)))
    existence = fields.get("all_existence", _EMPTY)
    if len(existence) not in (0, len(names)) or not ((existence > 0) & (existence <= 1)).all():
        raise RejectedError("bad_value", "the state's existence needs a probability for each track")
    return Estimate(
        stamp=stamp,
        targets={name: target for name, target in zip(names, targets, strict=True) if name},
        tentative=tuple(target for name, target in zip(names, targets, strict=True) if not name),
        existence=tuple(existence.tolist()),
        heard=_sensor_indices(network, fields, "all_heard"),
        missed=_sensor_indices(network, fields, "all_missed"),
        stuck=_sensor_indices(network, fields, "all_stuck"),
        nis=_scalar(fields.get("all_nis", _EMPTY).tolist()),
        degrees=int(_scalar(fields.get("all_degrees", _EMPTY).tolist())),
    )


def _unpack_targets(
    network: Network, stamp: int, fields: dict[str, Array], lengths: Array, named_count: int
) -> list[TargetEstimate]:
    """Check and read what `_pack_targets` gave. The first `named_count` tracks are not tentative.

    For speed, each field is checked once for all targets, and only then split by `lengths`.
    """
    flat: dict[str, Any] = {name: fields.get(name, _EMPTY) for name in _TARGET_FIELDS}
    for name in ("mean", "component_means"):
        if not (np.abs(flat[name]) <= LARGEST).all():
            raise RejectedError("bad_value", "the state is not finite")
    for name in ("covariance", "component_covariances"):
        if not np.isfinite(flat[name]).all():
            raise RejectedError("bad_covariance", "the state's covariance holds NaN or infinity")
    for name in ("drifting", *_SENSOR_FIELDS, *FAULT_NAMES):
        flat[name] = _sensor_indices(network, fields, name)
    for name in _SCALAR_FIELDS:
        flat[name] = flat[name].tolist()

    count = len(lengths)
    zeros = np.zeros(len(_TARGET_FIELDS), int)
    offsets = np.vstack([zeros, lengths.cumsum(axis=0)]).T  # (fields, targets + 1)
    columns = {}  # for each field, a value for each target
    for name, bounds in zip(_TARGET_FIELDS, offsets.tolist(), strict=True):
        columns[name] = [flat[name][start:end] for start, end in pairwise(bounds)]
    columns["hidden"] = _unpack_optional(fields, "hidden", named_count, count, maximum=LARGEST)
    columns["asleep"] = _unpack_optional(fields, "asleep", named_count, count, maximum=1.0)
    columns["drive"] = _unpack_drives(fields, named_count, count)

    targets = []
    for row in zip(*columns.values(), strict=True):
        targets.append(_target_estimate(network, stamp, dict(zip(columns, row, strict=True))))
    _check_covariances([target.track.covariance for target in targets])
    return targets


def _unpack_optional(
    fields: dict[str, Array], name: str, named_count: int, count: int, maximum: float
) -> list[float]:
    """Return `count` values of a field that only named tracks have, and is absent if all are 0."""
    values = fields.get(name, np.zeros(named_count))
    if len(values) != named_count or not ((values >= 0) & (values <= maximum)).all():
        raise RejectedError("bad_value", f"the state's {name} needs a valid value for each track")
    return values.tolist() + [0.0] * (count - named_count)


def _unpack_drives(fields: dict[str, Array], named_count: int, count: int) -> list[Drive]:
    """Return each track's odometry over the last step. The field is absent without robots."""
    if "drive" not in fields:
        return [NO_DRIVE] * count
    rows = _reshaped(fields["drive"], named_count, len(NO_DRIVE))
    unsigned = rows[:, 3:]  # Only the first three, the displacement and the turn, have a sign.
    if not ((np.abs(rows) <= LARGEST).all() and (unsigned >= 0).all()):
        raise RejectedError("bad_value", "the state's drive is not valid odometry")
    return [Drive(*row) for row in rows.tolist()] + [NO_DRIVE] * (count - named_count)


def _target_estimate(network: Network, stamp: int, values: dict[str, Any]) -> TargetEstimate:
    """Build one target's estimate from its part of each field."""
    mixture = None
    weights = values["component_weights"]
    if len(weights):
        weight_list = weights.tolist()  # For so few, Python is faster than NumPy.
        if not (min(weight_list) > 0 and abs(sum(weight_list) - 1) < _WEIGHT_TOLERANCE):
            raise RejectedError("bad_value", "the state's weights are not positive with a sum of 1")
        states = network.motion.size
        means = _reshaped(values["component_means"], len(weights), states)
        covariances = _reshaped(values["component_covariances"], len(weights), states, states)
        mixture = Mixture(weights, means, covariances)

    drifting = values["drifting"]
    size = network.motion.size + len(drifting) * network.catalogue.width
    track = Track(
        stamp=stamp,
        mean=_reshaped(values["mean"], size),
        covariance=_reshaped(values["covariance"], size, size),
        drifting=drifting,
        last_used=(stamp,) * len(drifting),
        mixture=mixture,
        hidden=values["hidden"],
        drive=values["drive"],
    )
    faults = [(sensor, name) for name in FAULT_NAMES for sensor in values[name]]
    return TargetEstimate(
        track=track,
        heard=values["heard"],
        missed=values["missed"],
        lost=bool(_scalar(values["lost"])),
        nis=_scalar(values["nis"]),
        degrees=int(_scalar(values["degrees"])),
        late=values["late"],
        refused=values["refused"],
        distrusted=values["distrusted"],
        disputed=bool(_scalar(values["disputed"])),
        faults=tuple(sorted(faults)),
        asleep=values["asleep"],
    )


def _sensor_indices(network: Network, fields: dict[str, Array], name: str) -> tuple[int, ...]:
    sensors = fields.get(name, _EMPTY).tolist()
    if not all(0 <= sensor < len(network.catalogue) for sensor in sensors):
        raise RejectedError("unknown_id", "the state names a sensor that is not in the scenario")
    return tuple(map(int, sensors))


def _scalar(values: Sequence[float]) -> float:
    """Return the number in a field that should hold one, or 0 if it is absent or not finite."""
    total = sum(values)
    return total if isfinite(total) else 0.0


def _reshaped(values: Array, *shape: int) -> Array:
    try:
        return values.reshape(shape)
    except ValueError:
        raise RejectedError(
            "bad_message", "the state's size does not fit; use one scenario for all nodes"
        ) from None


def _check_covariances(matrices: list[Array]) -> None:
    """Raise RejectedError unless all matrices are symmetric and positive semi-definite.

    Those of one size get one batched Cholesky factorisation, and a check each only if that fails.
    """
    for size in set(map(len, matrices)):
        stack = np.array([matrix for matrix in matrices if len(matrix) == size])
        with suppress(np.linalg.LinAlgError):
            if np.array_equal(stack, stack.swapaxes(1, 2)):
                np.linalg.cholesky(stack)
                continue
        for matrix in stack:
            # A track's covariance may outgrow the limit on inputs, so it is scaled to half of that.
            scale = max(1.0, np.abs(matrix).max() / LARGEST / 0.5)
            if fault := covariance_fault(matrix / scale, definite=False):
                raise RejectedError("bad_covariance", f"the state's covariance {fault}")

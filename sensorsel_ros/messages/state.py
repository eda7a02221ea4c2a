"""The tracker's whole estimate, as `target/state`."""

from typing import Any

import numpy as np

from sensorsel_ros.estimation.track import Estimate, Track
from sensorsel_ros.messages.basics import nanoseconds
from sensorsel_ros.messages.cloud import cloud, cloud_fields
from sensorsel_ros.model.arrays import LARGEST, Array, covariance_fault
from sensorsel_ros.model.errors import RejectedError
from sensorsel_ros.model.network import Network


def state_to_message(network: Network, estimate: Estimate) -> Any:
    track = estimate.track
    parts: dict[str, Any] = {
        "mean": track.mean,
        "covariance": track.covariance,
        "drifting": track.drifting,
        "heard": estimate.heard,
        "missed": estimate.missed,
        "lost": estimate.lost,
        "nis": estimate.nis,
        "degrees": estimate.degrees,
    }
    return cloud(
        track.stamp, network.frame, {k: np.reshape(v, (1, np.size(v))) for k, v in parts.items()}
    )


def state_from_message(network: Network, message: Any) -> Estimate:
    network.check_frame(message.header.frame_id, "the state")
    fields: dict[str, Array] = {
        name: values.ravel() for name, values in cloud_fields(message).items()
    }
    empty: Array = np.zeros(0)
    stamp = nanoseconds(message.header.stamp)

    def sensors(name: str) -> tuple[int, ...]:
        found = fields.get(name, empty)
        if not ((found >= 0) & (found < len(network.catalogue))).all():
            raise RejectedError(
                "unknown_id", "the state names a sensor that is not in the scenario"
            )
        return tuple(found.astype(int).tolist())

    drifting, mean, covariance = (
        sensors("drifting"),
        fields.get("mean", empty),
        fields.get("covariance", empty),
    )
    size = network.motion.size + len(drifting) * network.catalogue.width
    if len(mean) != size or len(covariance) != size * size:
        raise RejectedError(
            "bad_message", "the state's size does not fit; use one scenario for all nodes"
        )
    if not (np.abs(mean) <= LARGEST).all():
        raise RejectedError("bad_value", "the state is not finite")
    covariance = covariance.reshape(size, size)
    scaled = covariance / max(1.0, np.nan_to_num(covariance, posinf=0.0).max() / LARGEST / 0.5)
    if fault := covariance_fault(scaled, definite=False):
        raise RejectedError("bad_covariance", f"the state's covariance {fault}")
    lost, nis, degrees = (
        float(np.nan_to_num(fields.get(k, empty).sum())) for k in ("lost", "nis", "degrees")
    )
    track = Track(stamp, mean, covariance, drifting, (stamp,) * len(drifting))
    return Estimate(track, sensors("heard"), sensors("missed"), bool(lost), nis, int(degrees))

"""Noise that sensors share, kept as R = blockdiag(own) + G G'.

Given the few shared signals behind G the sensors are independent, so no other module needs a
matrix over all sensors.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorsel_ros.model.arrays import (
    Array,
    block_diagonal,
    covariance_fault,
    psd_root,
    symmetric,
    transpose,
    whitener,
)
from sensorsel_ros.model.entry import Entry
from sensorsel_ros.model.sensor import Sensor, find_sensors, topic_token

MAX_SOURCES = 100
MAX_JOINT_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Source:
    """An interference source. It adds beta v to each sensor that it reaches."""

    id: str
    position: Array  # (3,)
    power: float
    scale: float
    decay: float
    root: Array  # (m, rank), a root of Cov(v)
    sensors: Array  # indices

    @property
    def pose_topic(self) -> str:
        return f"interference/{topic_token(self.id)}/pose"

    def loadings(self, positions: Array, width: int) -> Array:
        """Return its columns of G, (L, width, rank), with beta = power / (1 + scale d^decay)."""
        distances = np.linalg.norm(positions[self.sensors] - self.position, axis=1)
        beta = self.power / (1 + self.scale * distances**self.decay)
        loadings = np.zeros((len(positions), width, self.root.shape[1]))
        loadings[self.sensors, : len(self.root)] = beta[:, None, None] * self.root
        return loadings


def read_sources(entry: Entry, sensors: Sequence[Sensor]) -> tuple[Source, ...]:
    """Read the `interference` list."""
    index = {sensor.id: place for place, sensor in enumerate(sensors)}
    if len(entry.items()) > MAX_SOURCES:
        raise entry.error(f"has more than {MAX_SOURCES} sources; keep the strongest")
    sources: list[Source] = []
    for number, item in enumerate(entry.items(), 1):
        item.allow("id", "position", "power", "scale", "decay", "covariance", "sensors")
        if item["sensors"]:
            reached = find_sensors(item["sensors"], index)
        else:
            reached = [place for place, one in enumerate(sensors) if one.kind == "position"]
        sizes = {sensors[place].size for place in reached}
        if len(sizes) != 1:
            raise item["sensors"].error(
                "list the sensors that this source reaches; "
                "they must all measure the same number of values"
            )
        for place in reached:
            if np.isnan(sensors[place].position).any():
                raise item.error(f"reaches '{sensors[place].id}'; give that sensor a position")
        source = Source(
            id=item["id"].text(f"source{number}"),
            position=item["position"].point(),
            power=item["power"].number(least=0, most=1e12),
            scale=item["scale"].number(1.0, least=0),
            decay=item["decay"].number(2.0, least=0, most=10),
            root=psd_root(item["covariance"].covariance(sizes.pop(), 1.0, definite=False)),
            sensors=np.array(reached),
        )
        if any(other.pose_topic == source.pose_topic for other in sources):
            raise item["id"].error("is used twice; give each source its own")
        sources.append(source)
    return tuple(sources)


def split_noise(own: Array, joint: Array, used: Array) -> tuple[Array, Array]:
    """Write blockdiag(own) + joint as blockdiag(blocks) + G G'.

    `own` is (L, m, m), padded with ones where `used`, (L, m), is false; `joint` covers the used
    values. A low-rank `joint` is factored as it stands. Otherwise the blocks are the largest
    multiple of the total's own that leaves the rest positive semidefinite (after Liu et al.,
    arXiv 1508.03690). Raises ValueError if the total is no covariance.
    """
    count, width = used.shape
    rows = np.flatnonzero(used)
    total = block_diagonal(own)[np.ix_(rows, rows)] + joint
    if fault := covariance_fault(total, definite=True):
        raise ValueError(fault)
    root, blocks = psd_root(joint), own
    is_low_rank = root.shape[1] < len(joint) and np.allclose(
        root @ root.T, joint, rtol=0, atol=1e-10 * np.diag(total).min()
    )
    if not is_low_rank or np.linalg.eigvalsh(own).min() <= 0:
        padded = np.eye(count * width)
        padded[np.ix_(rows, rows)] = total
        blocks = padded.reshape(count, width, count, width)[range(count), :, range(count)]
        whiten = block_diagonal(whitener(blocks))
        values, vectors = np.linalg.eigh((whiten @ padded @ whiten.T)[np.ix_(rows, rows)])
        keep = values - values[0] > 1e-12
        colour = block_diagonal(np.linalg.cholesky(blocks))[np.ix_(rows, rows)]
        root = colour @ vectors[:, keep] * np.sqrt(values[keep] - values[0])
        real = used[..., None] & transpose(used[..., None])
        blocks = symmetric(np.where(real, values[0] * blocks, blocks))
    loadings = np.zeros((count * width, root.shape[1]))
    loadings[rows] = root
    return blocks, loadings.reshape(count, width, root.shape[1])

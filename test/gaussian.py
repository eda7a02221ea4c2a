"""Private: the update of one Gaussian, whatever the sensors' shape."""

from sensorsel_ros.filtering.batch import Batch
from sensorsel_ros.filtering.gaussian_update import fuse_gaussians


def fuse(network, track, readings, gate):
    track = track.using(network, [reading.sensor for reading in readings])
    batch = Batch.of_each(network, [track.stamp], [readings])
    return fuse_gaussians(network, [track], batch, gate)[0]

"""Private: one track through the bank's operations, as the tests of the maths need it."""

from types import SimpleNamespace

from sensorsel_ros.filtering import region, update
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.batch import Batch
from sensorsel_ros.filtering.gaussian_update import fuse_gaussians
from sensorsel_ros.filtering.owners import Owners


def with_components(network, track, mixture):
    """Return a bank of one row, with a mixture in the place of the track's Gaussian."""
    return Bank.of(network, [track]).with_components(mixture, Owners([len(mixture)]))


def fuse(network, track, readings, gate):
    """Update one Gaussian, whatever the sensors' shape."""
    bank = Bank.of(network, [track]).using([[reading.sensor for reading in readings]])
    batch = Batch.of_each(network, bank.stamps, [readings])
    return _outcome(*fuse_gaussians(network, bank, batch, gate))


def fuse_belief(network, belief, readings, gate):
    """Update a track or a bank of one row, by whichever filter suits it."""
    bank = belief if isinstance(belief, Bank) else Bank.of(network, [belief])
    return _outcome(*update.fuse(bank, [network], [readings], gate))


def confined(scenario, track):
    return region.confined(scenario, Bank.of(scenario.network, [track])).track(0)


def _outcome(bank, gatings):
    return SimpleNamespace(track=bank.track(0), **gatings[0]._asdict())

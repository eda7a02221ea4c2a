"""Split labelled targets into shares for several fusion nodes, which need not communicate."""

from dataclasses import replace
from functools import lru_cache
from hashlib import sha256
from typing import NamedTuple

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.names import folded
from sensorsel_ros.model.sensor import topic_token
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS, Targets
from sensorsel_ros.tracking.labelled import LabelledTracker

MAX_SHARES = 64
"""Each share is a process, and the single selector becomes the bottleneck long before so many."""

_CACHED_LABELS = 8 * MAX_TARGETS  # more than one node tracks, as it sees other shares' labels too


class Share(NamedTuple):
    """One of the parts into which the targets are split. It is written as 2/4."""

    number: int  # from 1
    total: int

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"


WHOLE = Share(1, 1)


def all_shares(total: int) -> list[Share]:
    return [Share(number, total) for number in range(1, total + 1)]


def fusion_name(share: Share) -> str:
    """Return the name that the launch files and verbs give a share's node."""
    return "fusion" if share == WHOLE else f"fusion_{share.number}"


def read_total(entry: Entry, scenario: Scenario) -> int:
    """Read a number of shares. Raises InputError unless the targets can be split into so many."""
    total = entry.integer(1, least=1, most=MAX_SHARES)
    if total == 1:
        return total
    if scenario.targets is None:
        raise entry.error(f"{scenario.source} has one target, which cannot be shared; leave it out")
    if scenario.targets.is_unlabelled:
        raise entry.error(
            f"{scenario.source} has unlabelled targets, and any reading may be of any of them, "
            "so one fusion node must see all; leave it out"
        )
    listed = scenario.targets.listed
    if total > len(listed) and not scenario.targets.has_patterns:
        raise entry.error(
            f"{scenario.source} has too few targets for {total} shares; give at most {len(listed)}"
        )
    return total


def read_share(entry: Entry, scenario: Scenario) -> Share:
    """Read a share such as 2/4. An empty entry is the whole."""
    if not entry:
        return WHOLE
    number, _, total = (word.strip() for word in str(entry.value).partition("/"))
    if not (number.isdecimal() and total.isdecimal() and 1 <= float(number) <= float(total)):
        raise entry.error(
            f"is {str(entry.value)[:60]!r}; give a number from 1 and the total, such as 2/4"
        )
    total_shares = read_total(replace(entry, value=total), scenario)
    return Share(int(number), total_shares)


class Dealer:
    """Assigns each label to a share, in the same way on every host and in every run.

    Named targets are dealt round-robin, which evens the load. Any other name goes by its hash, so
    nothing is kept of names that come and go. Names that are spelt alike in topics stay together,
    as one node must see both to give each a topic.
    """

    def __init__(self, targets: Targets, total: int) -> None:
        self._targets = targets
        self._total = total
        self._named = [target.id for target in targets.listed if not target.is_pattern]
        spellings = dict.fromkeys(map(_topic_spelling, self._named))
        self._indices = {spelling: index for index, spelling in enumerate(spellings)}

    def named_in(self, share: Share) -> list[str]:
        return [name for name in self._named if self.share_of(name) == share]

    def share_of(self, label: str) -> Share:
        spelling = _topic_spelling(self._targets.name_of(label))
        index = self._indices.get(spelling)
        if index is None:
            index = int.from_bytes(sha256(spelling.encode()).digest()[:8], "big")
        return Share(index % self._total + 1, self._total)


def _topic_spelling(name: str) -> str:
    return folded(topic_token(name)) if name else ""


class ShareTracker(LabelledTracker):
    """Tracks one share of the targets, and ignores the readings of the others."""

    def __init__(self, scenario: Scenario, share: Share, drops: Drops | None = None) -> None:
        assert scenario.targets is not None
        dealer = Dealer(scenario.targets, share.total)
        self._share = share
        self._share_of = lru_cache(_CACHED_LABELS)(dealer.share_of)
        listed = tuple(
            target
            for target in scenario.targets.listed
            if target.is_pattern or self.owns(target.id)
        )
        targets = replace(scenario.targets, listed=listed)
        super().__init__(replace(scenario, targets=targets), 0, drops)

    def owns(self, label: str) -> bool:
        """Even an unknown label belongs to exactly one share, so that its drops count once."""
        return self._share_of(label) == self._share

    def add(self, reading: Reading) -> None:
        if not self.owns(reading.target):
            return
        if reading.target:
            super().add(reading)
        else:  # Even if this share has only one target, the scenario has more.
            self.drops.add("unknown_target", "a reading does not say whose it is")

"""Join the estimates of several fusion nodes into one for each step, whichever nodes are alive.

Each node tracks one share of the targets (see shares.py), and sends a `Part` after each step.
"""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from statistics import fmean
from typing import NamedTuple

from sensorsel_ros.common.errors import listing
from sensorsel_ros.filtering.region import predicted_or_prior
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate
from sensorsel_ros.tracking.shares import WHOLE, Dealer, Share, all_shares

_START_UP_SECONDS = 5.0  # by which nodes that were started together may come up apart


class Part(NamedTuple):
    """What one fusion node knows after a step."""

    estimate: Estimate
    share: Share = WHOLE
    sender: int = 0  # tells apart two nodes that claim one share


@dataclass
class _Node:
    """What has arrived from one fusion node."""

    share: Share
    newest_stamp: int  # of its last part
    waiting: deque[Estimate] = field(default_factory=deque)  # parts not joined yet
    last_joined: Estimate | None = None
    missed: int = 0  # steps in a row that were joined without news from it

    def take(self, stamp: int) -> Estimate | None:
        """Return its last part up to a step. If that is reused, its readings do not count again."""
        self.missed = 0 if self.waiting else self.missed + 1
        if self.last_joined:
            self.last_joined = replace(self.last_joined, heard=(), nis=0.0, degrees=0)
        while self.waiting and self.waiting[0].stamp <= stamp:
            self.last_joined = self.waiting.popleft()
        return self.last_joined


class Joiner:
    """Joins a step once it has a part from every node that had news in the step before.

    So a node that dies is waited for once. Its targets keep their last tracks for
    `fusion.lost_after` steps, and are then left out until a node takes that share again.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._patience = scenario.fusion.lost_after  # steps
        self._dealer = cache(Dealer)
        self.restart()

    def restart(self) -> None:
        """Forget all nodes, as the clock has gone back."""
        self._nodes: dict[tuple[Share, int], _Node] = {}  # by share and sender; the oldest first
        self._last_stamp = -1  # of the last step joined
        self._steps_joined = 0

    @property
    def shares(self) -> list[Share]:
        """The shares that have a node. There are none while one node fuses all targets."""
        return sorted({node.share for node in self._nodes.values()})

    def add(self, part: Part) -> list[Estimate]:
        """Add a part, and return the joined steps that no longer wait for any."""
        if part.share == WHOLE and self.shares in ([], [WHOLE]):  # There is nothing to join.
            self.restart()
            return [part.estimate]
        key = (part.share, part.sender)
        stamp = part.estimate.stamp
        if key in self._nodes and stamp <= self._nodes[key].newest_stamp:  # Its clock went back.
            self.restart()
        node = self._nodes.setdefault(key, _Node(part.share, stamp))
        node.newest_stamp = stamp
        node.waiting.append(part.estimate)
        return self.flush(until=-1)

    def flush(self, until: int) -> list[Estimate]:
        """Join and return the steps that are ready, and those up to a stamp in any case."""
        steps = []
        while (stamp := self._next_stamp()) is not None:
            if stamp > until and not self._is_ready(stamp):
                break
            steps.append(self._join(stamp))
        return steps

    def _next_stamp(self) -> int | None:
        stamps = (part.stamp for node in self._nodes.values() for part in node.waiting)
        return min((stamp for stamp in stamps if stamp > self._last_stamp), default=None)

    def _is_ready(self, stamp: int) -> bool:
        nodes = self._nodes.values()
        if any(len(node.waiting) > self._patience for node in nodes):
            return True
        if not self._steps_joined and self._vacant_shares:
            return False  # The first step also waits for nodes that have not been heard yet.
        awaited = (node for node in nodes if node.waiting or not node.missed)
        return all(node.newest_stamp >= stamp for node in awaited)

    def _join(self, stamp: int) -> Estimate:
        self._last_stamp = stamp
        self._steps_joined += 1
        parts = []
        for key, node in list(self._nodes.items()):
            part = node.take(stamp)
            if node.missed > self._patience:
                del self._nodes[key]
            elif part:
                parts.append(part)
        return joined(self._scenario, stamp, parts)

    @property
    def _vacant_shares(self) -> list[Share]:
        claimed = self.shares
        if not claimed:
            return []
        return [share for share in all_shares(claimed[0].total) if share not in claimed]

    def _has_wrong_targets(self, node: _Node) -> bool:
        """Tell whether a node lacks a named target of its share, or has one of another share."""
        if node.last_joined is None or self._scenario.targets is None:
            return False
        dealer = self._dealer(self._scenario.targets, node.share.total)
        names = node.last_joined.targets
        has_all = names.keys() >= set(dealer.named_in(node.share))
        return not has_all or any(dealer.share_of(name) != node.share for name in names)

    @property
    def problems(self) -> dict[str, str]:
        """What is wrong with the set of nodes, as messages by diagnostic code."""
        nodes = self._nodes.values()
        claims = Counter(node.share for node in nodes if not node.missed)
        problems = {}
        if duplicated := [str(share) for share in sorted(claims) if claims[share] > 1]:
            problems["share_claimed_twice"] = (
                f"several fusion nodes claim {listing(duplicated)}; the longest known counts"
            )
        if wrong := [str(node.share) for node in nodes if self._has_wrong_targets(node)]:
            problems["share_misdealt"] = (
                f"{listing(wrong)} has other targets than it should; use one scenario for all nodes"
            )
        has_started_up = self._steps_joined * self._scenario.motion.dt > _START_UP_SECONDS
        if len({share.total for share in claims}) > 1:
            problems["shares_disagree"] = (
                f"fusion nodes claim {listing(map(str, sorted(claims)))}, so a target may have "
                "two or none; give all the same total"
            )
        elif self._vacant_shares and has_started_up:
            problems["share_missing"] = (
                f"no fusion node has {listing(map(str, self._vacant_shares))}; "
                "no sensor wakes for those targets"
            )
        return problems


def joined(scenario: Scenario, stamp: int, parts: Sequence[Estimate]) -> Estimate:
    """Merge parts into one step. Of two tracks of a target, the newer counts, or else the first.

    Each share learns the site's parameters for itself, and they are averaged.
    """
    listed = scenario.targets.listed if scenario.targets else ()
    named = [target.id for target in listed if not target.is_pattern]
    tracks: dict[str, TargetEstimate] = {}
    for part in sorted(parts, key=lambda part: -part.stamp):
        tracks = part.targets | tracks
    names = [name for name in named if name in tracks] + sorted(tracks.keys() - set(named))

    learnt = {}
    for key in dict.fromkeys(key for part in parts for key in part.learnt):
        learnt[key] = fmean(part.learnt[key] for part in parts if key in part.learnt)
    return Estimate(
        stamp=stamp,
        targets={name: tracks[name] for name in names},
        tentative=tuple(target for part in parts for target in part.tentative),
        heard=tuple(sorted({sensor for part in parts for sensor in part.heard})),
        nis=sum(part.nis for part in parts),
        degrees=sum(part.degrees for part in parts),
        learnt=learnt,
        unattended=frozenset(named).difference(tracks),
    )


def brought_forward(scenario: Scenario, estimate: Estimate) -> Estimate:
    """Return a joined step with the tracks of a late share predicted to its time."""
    if scenario.targets is None:
        return estimate
    targets = dict(estimate.targets)
    for name, target in estimate.targets.items():
        if target.stamp < estimate.stamp and (match := scenario.targets.find(name)):
            _, settings = match
            track = predicted_or_prior(scenario.for_target(settings), target.track, estimate.stamp)
            targets[name] = replace(target, track=track)
    return replace(estimate, targets=targets)

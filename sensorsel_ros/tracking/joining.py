"""The shares' estimates joined into one for each step, whichever of their nodes are alive."""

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

_START_UP = 5.0  # seconds by which nodes that were started together may come up apart


class Part(NamedTuple):
    """What one fusion node knows after a step."""

    estimate: Estimate
    share: Share = WHOLE
    sender: int = 0  # tells apart two nodes that claim one share


@dataclass
class _Node:
    share: Share
    newest: int  # the stamp of its last part
    waiting: deque[Estimate] = field(default_factory=deque)  # parts not joined yet
    known: Estimate | None = None  # the last part that was
    missed: int = 0  # steps in a row that were joined without news from it

    def take(self, stamp: int) -> Estimate | None:
        """Return its last part up to a step. One that was joined before has only its tracks."""
        self.missed = 0 if self.waiting else self.missed + 1
        self.known = self.known and replace(self.known, heard=(), nis=0.0, degrees=0)
        while self.waiting and self.waiting[0].stamp <= stamp:
            self.known = self.waiting.popleft()
        return self.known


class Joiner:
    """Joins a step once it has a part from every node that had news in the step before.

    So a node that dies is waited for once. Its targets keep their last tracks for
    `fusion.lost_after` steps, and are then left out until a node takes that share again.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._patience = scenario, scenario.fusion.lost_after
        self._dealer = cache(Dealer)
        self.restart()

    def restart(self) -> None:
        """Forget all nodes, as the clock has gone back."""
        self._nodes: dict[tuple[Share, int], _Node] = {}  # the longest known first
        self._stamp, self._steps = -1, 0  # of the last step joined, and how many were

    @property
    def shares(self) -> list[Share]:
        """Those that have a node. There are none while one node fuses all."""
        return sorted({node.share for node in self._nodes.values()})

    def add(self, part: Part) -> list[Estimate]:
        """Take in a part, and return the steps that no longer wait for any."""
        key, stamp = (part.share, part.sender), part.estimate.stamp
        if part.share == WHOLE and self.shares in ([], [WHOLE]):
            self.restart()
            return [part.estimate]
        if key in self._nodes and stamp <= self._nodes[key].newest:
            self.restart()
        node = self._nodes.setdefault(key, _Node(part.share, stamp))
        node.newest = stamp
        node.waiting.append(part.estimate)
        return self.flush(-1)

    def flush(self, until: int) -> list[Estimate]:
        """Return the steps that are ready, and those up to a time with what has come of them."""
        steps = []
        while (stamp := self._next_stamp()) is not None and (
            stamp <= until or self._is_ready(stamp)
        ):
            steps.append(self._join(stamp))
        return steps

    def _next_stamp(self) -> int | None:
        stamps = (part.stamp for node in self._nodes.values() for part in node.waiting)
        return min((stamp for stamp in stamps if stamp > self._stamp), default=None)

    def _is_ready(self, stamp: int) -> bool:
        nodes = self._nodes.values()
        if any(len(node.waiting) > self._patience for node in nodes):
            return True
        awaited = (node for node in nodes if node.waiting or not node.missed)
        has_all = bool(self._steps) or not self._vacant  # The first step waits for strangers too.
        return has_all and all(node.newest >= stamp for node in awaited)

    def _join(self, stamp: int) -> Estimate:
        self._stamp, self._steps = stamp, self._steps + 1
        parts = {key: node.take(stamp) for key, node in self._nodes.items()}
        self._nodes = {key: one for key, one in self._nodes.items() if one.missed <= self._patience}
        alive = [part for key in self._nodes if (part := parts[key])]
        return joined(self._scenario, stamp, alive)

    @property
    def _vacant(self) -> list[Share]:
        shares = self.shares
        return [one for one in all_shares(shares[0].total) if one not in shares] if shares else []

    def _is_misdealt(self, node: _Node) -> bool:
        if node.known is None or self._scenario.targets is None:
            return False
        dealer, names = self._dealer(self._scenario.targets, node.share.total), node.known.targets
        is_whole = names.keys() >= set(dealer.named_in(node.share))
        return not is_whole or any(dealer.share_of(name) != node.share for name in names)

    @property
    def problems(self) -> dict[str, str]:
        """Say what is wrong with the set of nodes, by kind."""
        claims = Counter(node.share for node in self._nodes.values() if not node.missed)
        problems = {}
        if twice := [str(share) for share in sorted(claims) if claims[share] > 1]:
            problems["share_claimed_twice"] = (
                f"several fusion nodes claim {listing(twice)}; the longest known counts"
            )
        if odd := [str(node.share) for node in self._nodes.values() if self._is_misdealt(node)]:
            problems["share_misdealt"] = (
                f"{listing(odd)} has other targets than it should; use one scenario for all nodes"
            )
        if len({share.total for share in claims}) > 1:
            problems["shares_disagree"] = (
                f"fusion nodes claim {listing(map(str, sorted(claims)))}, so a target may have "
                "two or none; give all the same total"
            )
        elif self._vacant and self._steps * self._scenario.motion.dt > _START_UP:
            problems["share_missing"] = (
                f"no fusion node has {listing(map(str, self._vacant))}; "
                "no sensor wakes for those targets"
            )
        return problems


def joined(scenario: Scenario, stamp: int, parts: Sequence[Estimate]) -> Estimate:
    """Return parts as one step. Of two tracks of a target the later counts, or else the first.

    Each share learns the site's figures for itself, and they are averaged.
    """
    listed = scenario.targets.listed if scenario.targets else ()
    named = [target.id for target in listed if not target.is_pattern]
    tracks: dict[str, TargetEstimate] = {}
    for part in sorted(parts, key=lambda part: -part.stamp):
        tracks = part.targets | tracks
    names = [name for name in named if name in tracks] + sorted(tracks.keys() - set(named))
    figures = dict.fromkeys(key for part in parts for key in part.learnt)
    return Estimate(
        stamp=stamp,
        targets={name: tracks[name] for name in names},
        tentative=tuple(one for part in parts for one in part.tentative),
        heard=tuple(sorted({sensor for part in parts for sensor in part.heard})),
        nis=sum(part.nis for part in parts),
        degrees=sum(part.degrees for part in parts),
        learnt={key: fmean(p.learnt[key] for p in parts if key in p.learnt) for key in figures},
        unattended=frozenset(named).difference(tracks),
    )


def brought_forward(scenario: Scenario, estimate: Estimate) -> Estimate:
    """Return a joined step with the tracks of a late share predicted to its time."""
    if scenario.targets is None:
        return estimate
    targets = dict(estimate.targets)
    for name, one in estimate.targets.items():
        if one.stamp < estimate.stamp and (found := scenario.targets.find(name)):
            track = predicted_or_prior(scenario.for_target(found[1]), one.track, estimate.stamp)
            targets[name] = replace(one, track=track)
    return replace(estimate, targets=targets)

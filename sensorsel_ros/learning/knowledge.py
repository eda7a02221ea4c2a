"""All that has been learnt of a site, in bounded memory."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.learning.evidence import Evidence, likeliest_variances
from sensorsel_ros.learning.figures import prior_variances
from sensorsel_ros.model.corrections import Parameter
from sensorsel_ros.model.network import Network

MOST_OPEN = 160  # figures whose errors are kept jointly; the cost grows with the cube
MOST_TARGET_FIGURES = 2000  # of targets that have gone; names may keep changing for months
_FADING = 0.99  # of the evidence is left after another stretch, as sites change


@dataclass(frozen=True, eq=False)
class Knowledge:
    """The figures seen lately are `open`. Of the others, the wrong ones are kept one by one."""

    open: Evidence = field(default_factory=Evidence)
    settled: dict[Parameter, tuple[float, float]] = field(
        default_factory=dict
    )  # value and variance

    def of(self, network: Network, figures: list[Parameter]) -> Evidence:
        """Return what is known of some figures, whatever the others are."""
        evidence, wanted = self._reopened(network, figures), set(figures)
        others = np.array([key not in wanted for key in evidence.figures])
        return evidence.allowing(others * prior_variances(network, evidence.figures))[0].over(
            figures
        )

    def corrections(self, network: Network) -> dict[Parameter, tuple[float, float]]:
        """Return the value and variance of each figure that is taken to be wrong."""
        return self.settled | _wrong(self.open, self._variances(network, self.open))

    def after(self, network: Network, news: Evidence) -> Knowledge:
        evidence, seen = self._reopened(network, news.figures) * _FADING + news, set(news.figures)
        settled = {key: one for key, one in self.settled.items() if key not in seen}
        if (count := len(evidence.figures) - max(MOST_OPEN, len(seen))) <= 0:
            return Knowledge(evidence, settled)
        variances, leaving = self._variances(network, evidence), set(evidence.figures[:count])
        settled |= {key: one for key, one in _wrong(evidence, variances).items() if key in leaving}
        of_targets = [key for key in settled if key.target is not None]
        for key in islice(of_targets, max(len(of_targets) - MOST_TARGET_FIGURES, 0)):
            del settled[key]
        variances[count:] = 0.0
        return Knowledge(evidence.allowing(variances)[0].over(evidence.figures[count:]), settled)

    def without(self, network: Network, figures: list[Parameter]) -> Knowledge:
        """Forget some figures, as they have changed."""
        gone = set(figures)
        kept = [key for key in self.open.figures if key not in gone]
        settled = {key: one for key, one in self.settled.items() if key not in gone}
        return Knowledge(self.of(network, kept), settled)

    def _reopened(self, network: Network, figures: list[Parameter]) -> Evidence:
        if not (back := [key for key in figures if key in self.settled]):
            return self.open
        values, variances = np.array([self.settled[key] for key in back]).T
        information = np.maximum(1 / variances - 1 / prior_variances(network, back), 0.0)
        return self.open + Evidence(back, np.diag(information), values / variances)

    def _variances(self, network: Network, evidence: Evidence) -> Array:
        """Choose the wrong figures. One labelled target's offset is its own, and not the site's."""
        rough = prior_variances(network, evidence.figures)
        if len({key.target for key in (*evidence.figures, *self.settled)} - {None}) == 1:
            rough *= [key.kind != "offset" or key.target is not None for key in evidence.figures]
        return likeliest_variances(evidence, rough) if len(rough) else rough


def _wrong(evidence: Evidence, variances: Array) -> dict[Parameter, tuple[float, float]]:
    mean, covariance = evidence.posterior(variances)
    doubts = np.maximum(np.diag(covariance), 1e-9 * variances)
    return {
        evidence.figures[n]: (float(mean[n]), float(doubts[n])) for n in np.flatnonzero(variances)
    }

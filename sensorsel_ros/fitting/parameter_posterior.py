"""All that has been learnt of a site, in bounded memory."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.likelihood import Likelihood, selected_variances
from sensorsel_ros.fitting.parameters import prior_variances
from sensorsel_ros.model.corrections import Parameter
from sensorsel_ros.model.network import Network

MOST_OPEN = 160  # parameters whose errors are kept jointly; the cost grows with the cube
MOST_OF_TARGETS = 2000  # parameters of targets that have gone; names may keep changing for months

_WANDERING = 1e-3
"""Of its prior variance, that a parameter may change by from one window to the next.

Sites do change. It also bounds what many windows can add up to, which matters more: an error that
belongs to a place comes back on every visit, and would in the end make any parameter look certain.
"""


@dataclass(frozen=True, eq=False)
class ParameterPosterior:
    """The parameters seen lately are `open`. Of the others, the wrong ones are kept one by one."""

    open: Likelihood = field(default_factory=Likelihood)
    settled: dict[Parameter, tuple[float, float]] = field(default_factory=dict)
    """Each one's value and variance."""

    def of(self, network: Network, parameters: list[Parameter]) -> Likelihood:
        """Return what is known of some parameters, whatever the others are."""
        likelihood = self._reopened(network, parameters)
        wanted = set(parameters)
        is_other = np.array([key not in wanted for key in likelihood.parameters])
        variances = is_other * prior_variances(network, likelihood.parameters)
        return likelihood.marginalised(variances)[0].over(parameters)

    def corrections(self, network: Network) -> dict[Parameter, tuple[float, float]]:
        """Return the value and variance of each parameter that is taken to be wrong."""
        return self.settled | _wrong(self.open, self._selected(network, self.open))

    def after(self, network: Network, news: Likelihood) -> ParameterPosterior:
        """Return it with what one more window says."""
        seen = set(news.parameters)
        before = self._reopened(network, news.parameters)
        is_seen = np.array([key in seen for key in before.parameters])
        wandering = _WANDERING * is_seen * prior_variances(network, before.parameters)
        likelihood = before.marginalised(wandering)[0] + news
        settled = {key: one for key, one in self.settled.items() if key not in seen}
        surplus = len(likelihood.parameters) - max(MOST_OPEN, len(seen))
        if surplus <= 0:
            return ParameterPosterior(likelihood, settled)

        # Those that were seen longest ago are settled.
        variances = self._selected(network, likelihood)
        leaving = set(likelihood.parameters[:surplus])
        settled |= {k: one for k, one in _wrong(likelihood, variances).items() if k in leaving}
        of_targets = [key for key in settled if key.target is not None]
        for key in islice(of_targets, max(len(of_targets) - MOST_OF_TARGETS, 0)):
            del settled[key]
        variances[surplus:] = 0.0
        staying = likelihood.marginalised(variances)[0].over(likelihood.parameters[surplus:])
        return ParameterPosterior(staying, settled)

    def without(self, network: Network, parameters: list[Parameter]) -> ParameterPosterior:
        """Forget some parameters, as they have changed."""
        gone = set(parameters)
        kept = [key for key in self.open.parameters if key not in gone]
        settled = {key: one for key, one in self.settled.items() if key not in gone}
        return ParameterPosterior(self.of(network, kept), settled)

    def _reopened(self, network: Network, parameters: list[Parameter]) -> Likelihood:
        """Return the open likelihood, with those of some parameters that had been settled."""
        returning = [key for key in parameters if key in self.settled]
        if not returning:
            return self.open
        values, variances = np.array([self.settled[key] for key in returning]).T
        information = np.maximum(1 / variances - 1 / prior_variances(network, returning), 0.0)
        return self.open + Likelihood(returning, np.diag(information), values / variances)

    def _selected(self, network: Network, likelihood: Likelihood) -> Array:
        """Choose the wrong parameters. A lone labelled target's offset is its own."""
        parameters = likelihood.parameters
        slabs = prior_variances(network, parameters)
        if len({key.target for key in (*parameters, *self.settled)} - {None}) == 1:
            slabs *= [key.kind != "offset" or key.target is not None for key in parameters]
        return selected_variances(likelihood, slabs)


def _wrong(likelihood: Likelihood, variances: Array) -> dict[Parameter, tuple[float, float]]:
    """Return the posterior value and variance of each parameter that has a prior variance."""
    likelihood.marginalised(variances)  # It raises LinAlgError unless the information is sound.
    mean, covariance = likelihood.posterior(variances)
    left = np.maximum(np.diag(covariance), 1e-9 * variances)
    return {
        likelihood.parameters[place]: (float(mean[place]), float(left[place]))
        for place in np.flatnonzero(variances)
    }

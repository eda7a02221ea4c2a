"""Sensors that take time to wake: plan them only where they can be ready, and start them early."""

from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.events import Command
from sensorsel_ros.planning.problem.limits import Limits


class WarmUp:
    """Counts the steps for which each sensor has been powered, to know when it can measure."""

    def __init__(self, leads: Array) -> None:
        """`leads`, (L,), are the steps for which each sensor must be powered before it measures."""
        self._leads = leads
        self._steps_on = np.zeros_like(leads)
        self._standing: Command | None = None

    def settle(self, step: int) -> None:
        """Follow the standing command up to the step before this one."""
        standing = self._standing
        if standing is None or step == standing.first:
            return
        passed = step - standing.first
        powered = standing.powered
        if not 0 < passed <= len(powered):  # The clock went back, or the command ran out.
            self._steps_on = np.zeros_like(self._leads)
            self._standing = None
            return
        for sensors in powered[:passed]:
            is_on = np.isin(np.arange(len(self._leads)), list(sensors))
            self._steps_on = np.where(is_on, self._steps_on + 1, 0)
        self._standing = Command(step, standing.active[passed:], standing.warming[passed:])

    def ready(self, steps: int) -> Array:
        """Tell which sensors could measure at each of the next steps, (N, L)."""
        return np.arange(steps)[:, None] >= self._leads - self._steps_on

    def within_reach(self, limits: Limits) -> Limits:
        """Return the limits with each sensor barred from the steps before it can be ready."""
        ready = self.ready(len(limits.caps))
        if ready.all():
            return limits
        counts = None if limits.counts is None else np.minimum(limits.counts, ready.sum(axis=1))
        return replace(limits, counts=counts, caps=limits.caps * ready)

    def command(self, step: int, mask: Array, wanted: list[int]) -> Command:
        """Turn a mask (N, L) from `step` on into the standing command, with warm-ups added.

        The sensors that are `wanted` soon start to warm up too.
        """
        command = Command(step, _sensors_by_step(mask))
        if not self._leads.any():
            return command
        needs_power = np.zeros_like(mask)
        for ahead in range(1, len(mask)):
            needs_power[:-ahead] |= mask[ahead:] & (self._leads >= ahead)
        needs_power[0, wanted] |= self._leads[wanted] > 0
        self._standing = replace(command, warming=_sensors_by_step(needs_power & ~mask))
        return self._standing


def _sensors_by_step(mask: Array) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(row.nonzero()[0].tolist()) for row in mask)

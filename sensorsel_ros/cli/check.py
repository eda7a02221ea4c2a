"""`sensorsel check`: validate a scenario, and summarise it."""

import argparse
import logging
from collections import Counter
from typing import Any

import numpy as np

from sensorsel_ros.cli.common import SCENARIO_HELP, Result, aligned
from sensorsel_ros.common.errors import listing
from sensorsel_ros.common.numbers import short
from sensorsel_ros.filtering.mirror import mirror_warnings
from sensorsel_ros.scenario.scenario import Scenario, load_scenario
from sensorsel_ros.selector.selector import check_plannable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", help=SCENARIO_HELP)


def run(options: argparse.Namespace) -> Result:
    scenario = load_scenario(options.scenario)
    has_schedule = check_plannable(scenario)  # It raises if there is provably none.
    warnings = mirror_warnings(scenario)
    for warning in warnings:
        logging.getLogger(__name__).warning("%s", warning)
    if has_schedule:
        finding = "and a schedule exists"
    else:
        finding = "but no schedule was found or ruled out in time"
    data = {**_summary_data(scenario, has_schedule=has_schedule), "warnings": warnings}
    table = aligned(_summary_rows(scenario))
    return Result(data, f"{scenario.source} is valid, {finding}.\n{table}")


def _summary_data(scenario: Scenario, *, has_schedule: bool) -> dict[str, Any]:
    selection = scenario.selection
    data = {
        "sensors": len(scenario.sensor_ids),
        "ids": scenario.sensor_ids,
        "types": _type_counts(scenario),
        "state_size": scenario.motion.size,
        "dt": scenario.motion.dt,
        "horizon": selection.horizon,
        "count": selection.count,
        "budget": selection.budget,
        "method": selection.method,
        "objective": selection.objective,
        "max_error": selection.max_error,
        "lifetime": selection.lifetime,
        "feasible": has_schedule or None,  # None is for not known.
    }
    if scenario.targets:
        data["targets"] = [target.id for target in scenario.targets.listed] or "unlabelled"
    if selection.links:
        data["links"] = selection.links
    return data


def _summary_rows(scenario: Scenario) -> list[list[str]]:
    motion = scenario.motion
    selection = scenario.selection
    types = ", ".join(f"{count} {kind}" for kind, count in _type_counts(scenario).items())
    rows = [["sensors", f"{types}: {listing(scenario.sensor_ids, 8)}"]]
    if scenario.targets:
        names = [target.id for target in scenario.targets.listed]
        rows.append(["targets", listing(names, 8) or "unlabelled"])
    awake = _describe_count(scenario)
    budget = "none" if selection.budget is None else selection.budget
    rows += [
        ["state", f"{motion.size} values, the position at {list(motion.position)}"],
        ["noise", _describe_noise(scenario)],
        ["plan", f"{awake} a step, over {selection.horizon} steps of {motion.dt:g} s"],
        ["method", f"{selection.method}, for the objective {selection.objective}"],
        ["limits", f"budget {budget}, {len(selection.constraints)} constraints"],
    ]
    if selection.links:
        rows.append(["channel", f"at most {selection.links} exchanges a step"])
    if selection.max_error:
        rows.append(["accuracy", f"within {selection.max_error:g} m, with as few as will do"])
    if selection.lifetime:
        rows.append(["lifetime", _describe_lifetime(scenario, selection.lifetime)])
    if scenario.faults:
        rows.append(["faults", listing(fault.kind for fault in scenario.faults)])
    if mapped_count := int(scenario.catalogue.is_mapped.sum()):
        rows.append(["maps", f"of {mapped_count} of the sensors"])
    return rows


def _type_counts(scenario: Scenario) -> Counter[str]:
    return Counter(sensor.kind for sensor in scenario.catalogue.sensors)


def _describe_noise(scenario: Scenario) -> str:
    """Name what correlates the readings' errors, between sensors or in time."""
    network = scenario.network
    correlations = []
    if network.sources:
        correlations.append(f"{len(network.sources)} interference")
    if network.joint_noise is not None:
        correlations.append("joint noise")
    if drifting_count := scenario.catalogue.drifts.sum():
        correlations.append(f"drift in {drifting_count}")
    return ", ".join(correlations) or "independent and white"


def _describe_count(scenario: Scenario) -> str:
    selection = scenario.selection
    if not selection.count:
        return "any number"
    counts = [str(count) for count in selection.count]
    text = counts[0] if len(set(counts)) == 1 else listing(counts)
    return f"at most {text}" if selection.saves_energy or scenario.plans_links else text


def _describe_lifetime(scenario: Scenario, seconds: float) -> str:
    batteries = scenario.catalogue.battery
    total_activations = batteries[np.isfinite(batteries)].sum()
    if not total_activations:
        return f"{seconds:g} s"
    per_step = total_activations * scenario.motion.dt / seconds
    return f"{seconds:g} s, so {short(per_step)} activations a step"

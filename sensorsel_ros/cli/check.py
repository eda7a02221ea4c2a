"""`sensorsel check`."""

import argparse
import logging
from collections import Counter

import numpy as np

from sensorsel_ros.cli.common import SCENARIO_HELP, Result, aligned
from sensorsel_ros.common.errors import listing
from sensorsel_ros.common.numbers import short
from sensorsel_ros.filtering.mirror import mirror_warnings
from sensorsel_ros.scenario.scenario import load_scenario
from sensorsel_ros.selector.selector import check_plannable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", help=SCENARIO_HELP)


def run(options: argparse.Namespace) -> Result:
    scenario = load_scenario(options.scenario)
    is_known = check_plannable(scenario)
    motion, network, selection = scenario.motion, scenario.network, scenario.selection
    types = Counter(sensor.kind for sensor in scenario.catalogue.sensors)
    data = {
        "sensors": len(scenario.sensor_ids),
        "ids": scenario.sensor_ids,
        "types": types,
        "state_size": motion.size,
        "dt": motion.dt,
        "horizon": selection.horizon,
        "count": selection.count,
        "budget": selection.budget,
        "method": selection.method,
        "objective": selection.objective,
        "max_error": selection.max_error,
        "lifetime": selection.lifetime,
        "feasible": is_known or None,
    }
    shared = [f"{len(network.sources)} interference"] * bool(network.sources)
    shared += ["joint noise"] * (network.joint_noise is not None)
    shared += [f"drift in {scenario.catalogue.drifts.sum()}"] * bool(
        scenario.catalogue.drifts.any()
    )
    counts = list(map(str, selection.count or ["any number"]))
    awake = counts[0] if len(set(counts)) == 1 else listing(counts)
    is_at_most = selection.saves_energy or scenario.plans_links
    awake = f"at most {awake}" if is_at_most and selection.count else awake
    kinds = ", ".join(f"{count} {kind}" for kind, count in types.items())
    budget = "none" if selection.budget is None else selection.budget
    rows = [
        ["sensors", f"{kinds}: {listing(scenario.sensor_ids, 8)}"],
        ["state", f"{motion.size} values, the position at {list(motion.position)}"],
        ["noise", ", ".join(shared) or "independent and white"],
        ["plan", f"{awake} a step, over {selection.horizon} steps of {motion.dt:g} s"],
        ["method", f"{selection.method}, for the objective {selection.objective}"],
        ["limits", f"budget {budget}, {len(selection.constraints)} constraints"],
    ]
    if targets := scenario.targets:
        data["targets"] = [target.id for target in targets.listed] or "unlabelled"
        rows.insert(1, ["targets", listing((t.id for t in targets.listed), 8) or "unlabelled"])
    if selection.links:
        data["links"] = selection.links
        rows.append(["channel", f"at most {selection.links} exchanges a step"])
    if selection.max_error:
        rows.append(["accuracy", f"within {selection.max_error:g} m, with as few as will do"])
    if selection.lifetime:
        charge = scenario.catalogue.battery[np.isfinite(scenario.catalogue.battery)].sum()
        pace = charge * motion.dt / selection.lifetime
        of_sensors = f", so {short(pace)} activations a step" if charge else ""
        rows.append(["lifetime", f"{selection.lifetime:g} s{of_sensors}"])
    if scenario.faults:
        rows.append(["faults", listing(fault.kind for fault in scenario.faults)])
    if mapped := int(scenario.catalogue.is_mapped.sum()):
        rows.append(["maps", f"of {mapped} of the sensors"])
    data["warnings"] = warnings = mirror_warnings(scenario)
    for warning in warnings:
        logging.getLogger(__name__).warning("%s", warning)
    verdict = (
        "and a schedule exists" if is_known else "but no schedule was found or ruled out in time"
    )
    return Result(data, f"{scenario.source} is valid, {verdict}.\n{aligned(rows)}")

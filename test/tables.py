"""Writes what a simulated field measures, with every sensor on, as CSV files."""

import csv

from sensorsel_ros import parse_scenario
from sensorsel_ros.simulation.field import SimulatedField
from sensorsel_ros.simulation.multi_target import MultiTargetField


def record(document, folder, steps, seed=0):
    """Return the paths of the readings and of the truth."""
    scenario = parse_scenario(document)
    field, ids = SimulatedField(scenario, seed, steps), scenario.sensor_ids
    width = scenario.catalogue.width
    readings, truth = ["time,sensor," + ",".join(f"value{i}" for i in range(width))], ["time,x,y,z"]
    while (step := field.next_step()) is not None:
        frame = field.frame(tuple(range(len(ids))))
        time = f"{step * scenario.motion.dt:.3f}"
        truth.append(",".join([time, *map(repr, frame.truth[""].tolist())]))
        readings += [
            ",".join([time, f'"{ids[r.sensor]}"', *map(repr, r.values)]) for r in frame.readings
        ]
    (folder / "readings.csv").write_text("\n".join(readings), encoding="utf-8")
    (folder / "truth.csv").write_text("\n".join(truth), encoding="utf-8")
    return folder / "readings.csv", folder / "truth.csv"


def record_several(document, folder, steps, *, blanks=False):
    """Write a run with all sensors on, and return the arguments that read it."""
    scenario = parse_scenario(document)
    field, ids, width = (
        MultiTargetField(scenario, 0, steps),
        scenario.sensor_ids,
        scenario.catalogue.width,
    )
    extra = "score" if scenario.targets.is_unlabelled else "target"
    rows, truth = (
        [["time", "sensor", *(f"value{n}" for n in range(width)), extra]],
        [["time", "target", "x", "y"]],
    )
    while (step := field.next_step()) is not None:
        frame, time = field.frame(tuple(range(len(ids)))), step * scenario.motion.dt
        truth += [[time, name, *point[:2]] for name, point in frame.truth.items()]
        for one in frame.readings:
            if one.values or blanks:
                rows.append(
                    [time, ids[one.sensor], *(one.values or [""] * width), getattr(one, extra)]
                )
    for name, table in (("readings.csv", rows), ("truth.csv", truth)):
        with (folder / name).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(table)
    return folder / "readings.csv", "--truth", folder / "truth.csv"

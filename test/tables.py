"""Writes what a simulated field measures, with every sensor on, as CSV files; reads any table."""

import csv

from sensorsel_ros import parse_scenario
from sensorsel_ros.recording.excerpt import Excerpt
from sensorsel_ros.recording.tables.readings import TableReadings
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


def range_site(*ids, **keys):
    """Return a scenario with a range sensor for each id."""
    sensors = [
        {"id": name, "type": "range", "position": [place, place % 2], "noise": 0.01}
        for place, name in enumerate(ids)
    ]
    return {"motion": {"dt": 0.5}, "area": [[0, 9], [0, 9]], "sensors": sensors, **keys}


def readings_in(path, document, **flags):
    """Return a table's readings in order of time: seconds, sensor, value and any target."""
    scenario = parse_scenario(document)
    excerpt = Excerpt(path, **flags).read_as(scenario.log)
    readings = TableReadings(excerpt.tables, scenario, excerpt.hints).read(lambda _: None)
    found = []
    for reading in readings:
        row = (
            reading.stamp / 10**9,
            scenario.sensor_ids[reading.sensor],
            round(reading.values[0], 9),
        )
        found.append((*row, reading.target) if reading.target else row)
    return found

"""Links through the live nodes."""

import json
import sys
from pathlib import Path

import pytest
from live import awake, stamp_of
from warehouse import ANCHORS, warehouse

from sensorsel_ros import parse_scenario, simulate

pytest.importorskip("rclpy")
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from sensor_msgs.msg import BatteryState

GATEWAY = Path(__file__).parents[2] / "docs" / "examples" / "gateway.py"


def test_a_live_run_in_shares_equals_the_run_without_ros_and_its_bag_repeats_it(
    cli, write, tmp_path
):
    document = warehouse(3, links=2)
    document["targets"].append({"id": "new*"})
    document["population"] = {"count": 2}
    path, bag = write(document), tmp_path / "bag"
    live = cli.json("sim", path, "--steps", 25, "--links", 4, "--shares", 2, "--record", bag)
    plain = simulate(parse_scenario(document).with_selection(links=4), 25)
    assert (live["exchanges"], live["activations"]) == (plain.exchanges, plain.activations)
    assert live["rmse"] == pytest.approx(plain.rmse)
    assert live["targets"].keys() == {"t0", "t1", "t2", "new1", "new2"}
    (again,) = cli.json("analyze", bag, "--scenario", path)["runs"]
    assert again["exchanges"] == plain.exchanges
    assert again["rmse"] == pytest.approx(plain.rmse)


def test_the_documented_gateway_polls_in_slot_order_and_tags_hear_their_own(graph, write, tmp_path):
    """The stand-in's tags are 5 m from every anchor, so only the selector runs."""
    document = warehouse(2, links=3)
    document["targets"][0]["battery"] = 1000
    energy = tmp_path / "energy.json"
    clock = graph.clock(several_targets=True)
    plans = graph.collect(DiagnosticArray, "links")
    own = graph.collect(DiagnosticArray, "targets/t0/links")
    readings = {name: graph.collect(Odometry, f"sensors/{name}/measurement") for name in ANCHORS}
    clock.start("selector", write(document), energy_file=str(energy))
    settings = (f"anchors:=[{', '.join(ANCHORS)}]", "slot:=0.01", "use_sim_time:=true")
    graph.run(sys.executable, GATEWAY, "--ros-args", *(w for s in settings for w in ("-p", s)))
    clock.follow("gateway")
    clock.until(lambda: own and all(graph.node.count_publishers(t) for t in topics_of(readings)))
    clock.until(lambda: any(readings.values()))

    def polled(since):
        found = [(stamp_of(m), name, m.child_frame_id) for name in ANCHORS for m in readings[name]]
        return [(anchor, tag) for stamp, anchor, tag in sorted(found) if stamp >= since]

    start = (clock.step + 1) * clock.period
    graph.wait(lambda: stamp_of(plans[-1]) == stamp_of(own[-1]) == start)
    links = [(pair.key, pair.value) for pair in plans[-1].status[0].values]
    assert [step.name for step in plans[-1].status] == ["0.0", "0.1"]
    assert {anchor for anchor, _ in links} == awake(clock.plans[-1])
    assert [(pair.key, int(pair.value)) for pair in own[-1].status[0].values] == [
        (anchor, place) for place, (anchor, tag) in enumerate(links) if tag == "t0"
    ]
    for place in range(3):
        clock.set(start + place * 10**7 + 1, lambda place=place: len(polled(start)) > place)
    assert polled(start) == links

    clock.step += 1
    clock.end_step()
    battery = graph.publisher(BatteryState, "targets/battery")
    report = clock.stamped(BatteryState(percentage=0.25), frame="t0")
    clock.until(
        lambda: json.loads(energy.read_text())["targets"]["spent"]["t0"] >= 750,
        lambda: battery.publish(report),
    )
    assert 200 < int(clock.diagnostics("selector")["slots_left/t0"]) <= 250


def topics_of(anchors):
    return [f"sensors/{name}/measurement" for name in anchors]


def test_the_field_closes_the_odometry_topic_of_a_robot_that_has_left(graph, write):
    document = warehouse(1, links=2)
    document["targets"] = [{"id": "cart*", "odometry": {}}]
    document["population"] = {"count": 1, "stay": 10 * document["motion"]["dt"]}
    graph.start("sensor_field", write(document), rate=10, patience=0)
    ever_seen = set()

    def some_topic_has_gone():
        present = {name for name, _ in graph.node.get_topic_names_and_types() if "/odom/" in name}
        ever_seen.update(present)
        return ever_seen - present

    graph.wait(some_topic_has_gone)
    assert graph.processes[0].poll() is None

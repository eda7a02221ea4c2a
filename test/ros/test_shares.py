"""Several fusion nodes, each with a share of the tags, under one selector."""

import json
import re
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from live import awake, rows_of, stamp_of
from scenarios import cameras, hall, lopsided_hall, plain, two_halls
from sites import site

from sensorsel_ros import parse_scenario, simulate

pytest.importorskip("rclpy")
from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2, Range
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray


def start_share(graph, scenario, share, **parameters):
    node = f"__node:=fusion_{share[0]}"
    return graph.start("fusion", scenario, "-r", node, share=share, **parameters)


@pytest.mark.parametrize("sensors", [81, pytest.param(16, marks=pytest.mark.long)])
def test_a_run_in_shares_equals_one_trackers_and_so_does_its_bag(cli, write, tmp_path, sensors):
    """Many sensors send batches, and few have a topic each."""
    document = lopsided_hall(sensors)
    path, bag = write(document), tmp_path / "bag"
    live = cli.json("sim", path, "--steps", 20, "--shares", 2, "--record", bag)
    alone = simulate(parse_scenario(document), 20)
    assert live["activations"] == alone.activations
    assert live["targets"].keys() == alone.targets.keys() > {"cart", "lift"}
    wanted = alone.rmse, alone.nees, alone.nis
    assert (live["rmse"], live["nees"], live["nis"]) == pytest.approx(wanted, rel=1e-9)
    assert cli.json("analyze", bag, "--scenario", path)["live_deviation"] < 1e-9


@pytest.mark.long
def test_a_replay_in_shares_equals_one_nodes(cli, write, tmp_path):
    path, bag = write({**hall("range", 4), "fusion": {"learn": False}}), tmp_path / "bag"
    cli.text("sim", path, "--steps", 20, "--method", "all", "--record", bag)
    one, three = (cli.json("replay", bag, "--scenario", path, "--shares", n) for n in (1, 3))
    assert three["activations"] == one["activations"]
    assert three["rmse"] == pytest.approx(one["rmse"], rel=1e-9)


@pytest.mark.parametrize(
    ("document", "words"), [(plain(), "one target"), (cameras(), "unlabelled")]
)
def test_targets_that_cannot_be_shared_are_refused(cli, write, document, words):
    assert words in cli.refusal("sim", write(document), "--shares", 2)


def test_a_share_hears_only_its_tags_and_begins_with_the_sites_learnt_file(graph, write, tmp_path):
    document = site(targets=["a", "b"])
    scenario = write(document)
    for sensor in document["sensors"]:
        sensor["bias"] = 0.6
    biased = write(document, "true.yaml")
    common = tmp_path / "learnt.json"
    elsewhere = ("-r", "__ns:=/before")
    whole = graph.start("fusion", scenario, *elsewhere, lockstep=True, learnt_file=str(common))
    selector = graph.start("selector", scenario, *elsewhere, lockstep=True)
    field = graph.start("sensor_field", biased, *elsewhere, rate="max", steps=100, patience=3600)
    graph.wait(lambda: field.poll() == 0)
    for node in (selector, whole):
        node.terminate()
        assert node.wait(60) == 0

    others = graph.node.create_publisher(Range, "sensors/a1/measurement/a", 10)
    start_share(graph, scenario, "2/2", learnt_file=str(common))
    graph.publisher(Range, "sensors/a1/measurement/b")
    own, view = graph.collect(Odometry, "targets/b/estimate"), graph.diagnostics()
    status = graph.wait(lambda: own and view.get("/fusion_2"))
    assert (status["share"], status["learnt_file"]) == ("2/2", str(tmp_path / "learnt.2of2.json"))
    assert "all ranges" in status["learnt"]
    assert not others.get_subscription_count()
    assert not any(map(graph.node.count_publishers, ("/targets/a/estimate", "/targets/tracks")))


@pytest.mark.long
def test_a_share_dies_rejoins_and_is_claimed_twice(graph, write):
    scenario, view = write(two_halls()), graph.diagnostics()
    tracks = graph.collect(PointCloud2, "targets/tracks")
    clock = graph.clock(several_targets=True)
    clock.start("selector", scenario, energy_file="none")
    clock.start("sensor_field", scenario, shares=2)
    clock.start("fusion", scenario, name="fusion_1", share="1/2")
    second = clock.start("fusion", scenario, name="fusion_2", share="2/2")

    def sure_of():
        return [r["target"] for r in rows_of(tracks[-1]) if r["covariance"] < 0.1] if tracks else []

    def halls_awake(plans):
        return {name[0] for plan in plans for name in awake(plan)}

    def says(words):
        return words in view["/selector"].get("message", "")

    clock.until(lambda: sure_of() == ["west", "east"])
    markers = graph.collect(MarkerArray, "markers")
    clock.until(
        lambda: (
            {(m.text, m.id) for all_ in markers for m in all_.markers if m.text}
            == {("west", 0), ("east", 1)}
        )
    )
    watch = graph.start("watch", scenario, port=0, use_sim_time=True)
    url = graph.wait(lambda: re.search(r"Watch at (\S+)", watch.log()))[1]

    def shown():
        with build_opener(ProxyHandler({})).open(f"{url}state") as answer:
            return [row[0] for row in json.load(answer)["tracks"]]

    clock.until(lambda: shown() == ["west", "east"])
    second.kill()
    clock.forget("fusion_2")
    clock.until(lambda: says("no fusion node has 2/2") and shown() == ["west"])
    clock.until(lambda: halls_awake(clock.plans[-1:]) == {"w"})
    clock.plans[:-1] = []
    clock.run(10)
    assert halls_awake(clock.plans) == {"w"}
    assert [row["target"] for row in rows_of(tracks[-1])] == ["west"]
    clock.start("fusion", scenario, name="fusion_2", share="2/2")
    clock.until(lambda: sure_of() == ["west", "east"] and not says("2/2"))
    assert view["/selector"]["shares"] == "1/2, 2/2"
    twin = clock.start("fusion", scenario, name="twin", share="2/2")
    clock.until(lambda: says("several fusion nodes claim 2/2"))
    twin.terminate()
    clock.forget("twin")
    clock.start("fusion", scenario)
    clock.until(lambda: says("claim 1/1, 1/2, 2/2"))


@pytest.mark.long
def test_one_reset_reaches_every_share(graph, write):
    scenario = write(two_halls())
    tracks = {
        name: graph.collect(Odometry, f"targets/{name}/estimate") for name in ("west", "east")
    }
    for share in ("1/2", "2/2"):
        start_share(graph, scenario, share)

    def doubts(since=0):
        own = (
            [m.pose.covariance[0] for m in one if stamp_of(m) > since] for one in tracks.values()
        )
        return [np.array(one or [np.nan]) for one in own]

    graph.wait(lambda: all(one[-1] > 1 for one in doubts()))  # They coast.
    now, client = stamp_of(tracks["west"][-1]), graph.node.create_client(Trigger, "target/reset")
    graph.wait(client.service_is_ready)
    graph.wait(
        lambda: all(one.min() < 0.5 for one in doubts(now)),
        lambda: client.call_async(Trigger.Request()),
    )

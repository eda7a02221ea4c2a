"""The live page of real nodes, in a real browser."""

import json
import re
import signal
import sys
from urllib.request import ProxyHandler, build_opener

from pages import HOSTILE, misplaced_labels
from scenarios import cameras, hall


def address(graph, process):
    return graph.wait(lambda: re.search(r"Watch at (\S+)", process.log()))[1]


def test_a_bare_watch_finds_the_nodes_and_shows_all_that_they_do(graph, write, browser):
    from rclpy.qos import ReliabilityPolicy

    document = hall("range", 2, side=2)
    document["sensors"] = [
        {"id": name, "type": "range", "noise": 0.04, "position": place, "battery": 5000}
        for name, place in {HOSTILE: [0, 0], "b": [20, 0], "c": [20, 20], "d": [0, 20]}.items()
    ]
    document["faults"] = [{"kind": "zero", "sensors": ["d"]}]
    document["targets"][0]["id"] = "<b>cart"
    scenario, space = write(document), ("-r", "__ns:=/north")
    watch = graph.run(sys.executable, "-m", "sensorsel_ros", "watch", "--port", 0)
    nodes = [graph.start(name, scenario, *space) for name in ("selector", "fusion", "sensor_field")]
    browser.get(address(graph, watch))

    def text(name):
        return browser.execute_script(f"return document.getElementById('{name}').innerText")

    def count(selector):
        return browser.execute_script(f"return document.querySelectorAll('{selector}').length")

    def counts_while_three_are_awake():
        """Read the status and the map in one script, so that both show the same step."""
        status, counts = browser.execute_script(
            "return [document.getElementById('status').innerText,"
            " arguments[0].map(selector => document.querySelectorAll(selector).length)]",
            [".awake", ".faulty", "ellipse", "#plan tr"],
        )
        return "3 of 4 sensors are awake, chosen by auto. 2 targets" in status and counts

    graph.wait(lambda: "zero" in text("faulty") and "%" in text("batteries"))
    graph.wait(lambda: "zero: d" in text("warnings"))
    assert graph.wait(counts_while_three_are_awake) == [3, 1, 2, 2]
    assert HOSTILE in text("batteries")
    assert "<b>cart" in text("tracks")
    assert (count("img, b"), misplaced_labels(browser), browser.get_log("browser")) == (0, [], [])
    first = text("tracks")
    graph.wait(lambda: text("tracks") != first)

    # No node can be made to wait for it, or be told anything by it.
    readers = graph.node.get_subscriptions_info_by_topic("/north/activation")
    (own,) = (one.qos_profile for one in readers if one.node_name == "watch")
    assert own.reliability == ReliabilityPolicy.BEST_EFFORT
    written = graph.node.get_publisher_names_and_types_by_node("watch", "/")
    assert {topic for topic, _ in written} <= {"/rosout", "/parameter_events"}

    nodes[1].send_signal(signal.SIGINT)
    graph.wait(lambda: "/north/fusion has said nothing" in text("warnings"))
    watch.send_signal(signal.SIGINT)
    assert watch.wait(20) == 0
    graph.wait(lambda: "lost its server" in text("status"))


def test_sim_serves_the_page_and_people_and_who_is_awake_can_be_echoed(graph, write):
    from diagnostic_msgs.msg import DiagnosticArray

    sim = graph.run(sys.executable, "-m", "sensorsel_ros", "sim", write(cameras()), "--watch")
    url, opener = address(graph, sim), build_opener(ProxyHandler({}))
    lists, diagnostics = graph.collect(DiagnosticArray, "targets/list"), graph.diagnostics()
    graph.wait(lambda: lists and lists[-1].status[0].values)
    line = lists[-1].status[0].values[0]
    assert line.key.isdigit()
    assert re.fullmatch(r"x [\d.]+, y [\d.]+ m, to about [\d.]+ m, at [\d.]+ m/s", line.value)
    assert graph.wait(lambda: diagnostics["/selector"].get("awake_sensors")) in ("c0", "c1", "c2")

    def tracks():
        with opener.open(f"{url}state") as answer:
            return json.load(answer)["tracks"]

    assert all(0 <= x <= 10 and 0 <= y <= 10 for _, x, y, *_ in graph.wait(tracks))

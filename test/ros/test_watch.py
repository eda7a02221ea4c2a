"""The live page of real nodes, in a real browser."""

import json
import re
import signal
import sys
from urllib.request import ProxyHandler, build_opener

from pages import HOSTILE, as_a_phone, misplaced_labels, scrolls_sideways, smallest_text
from scenarios import cameras, hall, plain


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
            ["#map .awake", "#map .faulty", "#map ellipse", "#plan tr"],
        )
        return "3 of 4 sensors are awake, chosen by auto. 2 targets" in status and counts

    graph.wait(lambda: "sends zeros" in text("faulty") and "%" in text("sensors"))
    graph.wait(lambda: "Sending zeros, which count as no reply: d." in text("warnings"))
    assert graph.wait(counts_while_three_are_awake) == [3, 1, 2, 2]
    assert HOSTILE in text("sensors")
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
    graph.wait(lambda: "This picture is not live. The tracks are" in text("old"))
    watch.send_signal(signal.SIGINT)
    assert watch.wait(20) == 0
    graph.wait(lambda: "The run has ended. This picture is from" in text("old"))


def test_each_fault_is_named_and_any_of_many_is_found_on_a_phone(graph, write, browser):
    causes = {
        "nan": "no numbers",
        "huge": "absurd",
        "late": "too late",
        "future_stamp": "in the future",
        "zero_stamp": "no stamp",
        "unknown_frame": "unknown frame",
        "duplicate": "twice",
        "outlier": "are outliers",
    }
    document = plain(50, method="all")
    document["motion"]["q"] = 0.001
    document["prior"]["mean"] = [30, 0, 20, 0]
    names = [f"warehouse_north_{n:02}" for n in range(50)]
    for n, sensor in enumerate(document["sensors"]):
        sensor.update(id=names[n], position=[7 * (n % 10), 9 * (n // 10)], noise=0.1)
    document["sensors"][-1]["battery"] = 3
    document["faults"] = [{"kind": kind, "sensors": names[n]} for n, kind in enumerate(causes)]
    document["faults"][2]["amount"] = 30
    document["faults"][7]["probability"] = 0.3
    sim = graph.run(sys.executable, "-m", "sensorsel_ros", "sim", write(document), "--watch")
    as_a_phone(browser)
    browser.get(address(graph, sim))

    def rows(name):
        script = "return [...document.getElementById(arguments[0]).rows].map(row => row.innerText)"
        return dict(row.split("\t") for row in browser.execute_script(script, name))

    for name, words in zip(names, [*causes.values(), *[None] * 41, "flat battery"], strict=True):
        if words:
            graph.wait(lambda name=name, words=words: words in rows("faulty").get(name, ""))
    assert set(names[8:-1]) <= rows("sensors").keys()
    assert smallest_text(browser) >= 12
    assert (scrolls_sideways(browser), misplaced_labels(browser)) == (False, [])

    browser.find_element("id", "search").send_keys("north_37")
    graph.wait(lambda: list(rows("sensors")) == [names[37]])
    facts = rows("facts")
    assert (facts["State"], facts["Position"]) == ("awake", "49.00, 27.00 m")
    assert "ago" in facts["Last reading"]
    assert browser.get_log("browser") == []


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

"""The report, in a real browser."""

import csv
import re

import pytest
from pages import HOSTILE, as_a_phone, misplaced_labels, scrolls_sideways, smallest_text
from scenarios import hall, plain, ring
from tables import record, record_several


def test_the_map_plays_and_shows_who_is_awake(cli, write, tmp_path, browser):
    from selenium.webdriver import Keys
    from selenium.webdriver.support.ui import Select, WebDriverWait

    document = ring(3)
    document["sensors"][0]["id"] = HOSTILE
    readings, truth = record(document, tmp_path, 12)
    source = (readings, "--truth", truth, "--scenario", write(document))
    outputs = ("--report", tmp_path / "r.html", "--steps-csv", tmp_path / "s.csv")
    result = cli.json("analyze", *source, *outputs, "--method", "round_robin,all")
    steps = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    browser.get((tmp_path / "r.html").as_uri())

    def element(name):
        return browser.find_element("id", name)

    def shown():
        dots = browser.find_elements("css selector", "#map .awake")
        return element("status").text.partition("Awake: ")[2].split(", "), len(dots)

    assert element("verdict").text.splitlines() == result["verdict"]["text"]
    assert element("verdict").location["y"] < element("map").location["y"]
    assert Select(element("run")).first_selected_option.text == "round_robin, 2 a step"
    assert int(element("step").get_attribute("value")) >= 4
    element("step").send_keys(Keys.HOME)
    places = set()
    for step in steps[:4]:
        assert shown() == (step["active"].split(), 2)
        assert float(element("status").text.split()[2]) == pytest.approx(float(step["error"]), 0.05)
        places.add(browser.find_element("css selector", ".estimate").get_attribute("cx"))
        element("step").send_keys(Keys.ARROW_RIGHT)
    assert len(places) == 4
    Select(element("run")).select_by_visible_text("all")
    assert shown() == ([HOSTILE, "a1", "a2"], 3)
    element("play").click()
    WebDriverWait(browser, 30, 0.05).until(lambda _: element("status").text.startswith("1.1 s"))
    assert element("play").text == "Play"
    assert browser.find_element("css selector", "#map .path").get_attribute("d").count("L") == 11
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.get_log("browser") == []


def test_tags_get_colours_and_clear_labels_over_views_and_a_floor_plan(
    cli, write, tmp_path, browser
):
    document = hall("range", 4, side=3)
    document["area"] = {"polygon": [[0, 0], [30, 0], [30, 30], [8, 30], [0, 22]]}
    document["sensors"] = [
        {
            "id": f"{'WM' * 20}{n}",
            "type": "range",
            "noise": 0.04,
            "position": [x, y],
            "fov": 2.5,
            "yaw": yaw,
        }
        for n, (x, y, yaw) in enumerate(
            [[0, 0, 0.8], [0.3, 0, 0.8], [30, 0, 2.4], [30, 30, 4], [8, 30, 5]]
        )
    ]
    for target, name in zip(document["targets"], [HOSTILE, "t1", "t2", "t3"], strict=True):
        target.update(
            id=name.replace("/", "")[:12], prior={"mean": [15, 0, 15, 0], "covariance": 0.1}
        )
    given = (
        *record_several(document, tmp_path, 12),
        "--scenario",
        write(document),
        "--method",
        "auto",
    )
    cli.text("analyze", *given, "--report", tmp_path / "r.html")
    browser.get((tmp_path / "r.html").as_uri())

    def found(selector):
        return browser.find_elements("css selector", selector)

    assert len({dot.get_attribute("fill") for dot in found(".estimate")}) == 4
    assert (len(found("#map .view")), len(found("#map image"))) == (3, 1)
    assert len(found("#map text")) >= 8
    assert misplaced_labels(browser) == []
    assert "would be missed most" in found("#matter")[0].text
    assert not re.search(r"\de[-+]\d", found("body")[0].text)
    assert browser.get_log("browser") == []


@pytest.mark.parametrize("noise", [0.01, 1e-5])
@pytest.mark.long
def test_a_verdict_that_cannot_be_trusted_says_so_first(cli, write, tmp_path, noise):
    readings, truth = record(ring(4), tmp_path, 30)
    given = readings, "--truth", truth, "--scenario", write(ring(4, noise=noise))
    text = cli.text("analyze", *given, "--report", tmp_path / "r.html")
    assert ('caution"><h2>Do not rely' in (tmp_path / "r.html").read_text()) == (noise < 0.01)
    awake = [float(row[1]) for row in re.findall(r" (\d+) +([\d.]+) +a\d \(", text)]
    assert len(awake) > 3
    assert awake == sorted(awake)


def test_a_sensor_is_called_spare_only_if_the_recording_can_do_without_it(cli, write, tmp_path):
    """The scenario says that only p0 is any good. First that is true, and then it is not."""
    given, true = plain(4, count=1), plain(4)
    for sensor, noise in zip(given["sensors"] + true["sensors"], [0.01, 9, 9, 9] * 2, strict=True):
        sensor["noise"] = noise

    def said(method):
        readings, truth = record(true, tmp_path, 30)
        source = readings, "--truth", truth, "--scenario", write(given), "--method", method
        cli.text("analyze", *source, "--report", tmp_path / "r.html", "--force")
        return (tmp_path / "r.html").read_text()

    assert "3 of 4 could be removed for good: sensors p1, p2, p3. Played again" in said("auto")
    for sensor, real in zip(true["sensors"], [9, 0.01, 0.01, 0.01], strict=True):
        sensor["noise"] = real
    assert "The model would spare more, but that cost" in said("all")


@pytest.mark.parametrize("is_phone", [False, True])
def test_the_maps_zoom_and_tell_of_a_sensor_that_is_clicked(
    cli, write, tmp_path, browser, is_phone
):
    from selenium.webdriver import ActionChains

    readings, truth = record(ring(4), tmp_path, 12)
    source = readings, "--truth", truth, "--scenario", write(ring(4)), "--method", "all"
    cli.text("analyze", *source, "--report", tmp_path / "r.html")
    if is_phone:
        as_a_phone(browser)
    browser.get((tmp_path / "r.html").as_uri())

    def found(selector):
        return browser.find_elements("css selector", selector)

    assert smallest_text(browser) >= 12
    assert not (is_phone and scrolls_sideways(browser))
    second = found("#layers-map .sensor")[1]
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", second)
    ActionChains(browser).click(second).perform()
    assert found("#layers-about")[0].text.startswith("Without a1, the error would grow by")
    zoom_in, _, show_all = found(".zoom button")[:3]
    zoom_in.click()
    assert len(found("#map .sensor")) < 4
    show_all.click()
    assert len(found("#map .sensor")) == 4
    assert browser.get_log("browser") == []

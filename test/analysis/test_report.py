"""The report, in a real browser."""

import csv
import os
import shutil

import pytest
from scenarios import ring
from tables import record

webdriver = pytest.importorskip("selenium.webdriver")
QUIET = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"


@pytest.fixture
def browser(tmp_path):
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("chromium and chromedriver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = [*QUIET.split(), "disable-component-update", f"user-data-dir={tmp_path / 'profile'}"]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def test_the_map_plays_and_shows_who_is_awake(cli, write, tmp_path, browser):
    from selenium.webdriver.support.ui import Select, WebDriverWait

    document, hostile = ring(3), "</script><img/src=x/onerror=alert(1)>"
    document["sensors"][0]["id"] = hostile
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
    places = set()
    for step in steps[:4]:
        assert shown() == (step["active"].split(), 2)
        assert float(element("status").text.split()[2]) == pytest.approx(float(step["error"]), 0.05)
        places.add(browser.find_element("css selector", ".estimate").get_attribute("cx"))
        element("step").send_keys(webdriver.Keys.ARROW_RIGHT)
    assert len(places) == 4
    Select(element("run")).select_by_visible_text("all")
    assert shown() == ([hostile, "a1", "a2"], 3)
    element("play").click()
    WebDriverWait(browser, 30, 0.05).until(lambda _: element("status").text.startswith("1.1 s"))
    assert element("play").text == "Play"
    assert element("truth").get_attribute("d").count("L") == 11
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.get_log("browser") == []

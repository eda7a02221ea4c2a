"""What the tests of the report and of the live page share."""

from itertools import combinations

HOSTILE = "</script><img/src=x/onerror=alert(1)>"

_BOXES = """const map = document.getElementById(arguments[0]);
const {width, height} = map.viewBox.baseVal;
return [width, height, [...map.querySelectorAll("text")].map((text) => {
  const box = text.getBBox();
  return [text.textContent, box.x, box.y, box.x + box.width, box.y + box.height]; })];"""


def misplaced_labels(browser, map_id="map"):
    """The map's labels that leave it or cover another, as the browser has laid them out."""
    width, height, boxes = browser.execute_script(_BOXES, map_id)
    outside = [b[0] for b in boxes if min(b[1:3]) < 0 or b[3] > width or b[4] > height]
    return outside + [
        (a[0], b[0])
        for a, b in combinations(boxes, 2)
        if a[1] < b[3] and b[1] < a[3] and a[2] < b[4] and b[2] < a[4]
    ]


_TEXT_HEIGHTS = """return [...document.querySelectorAll(".map text")].map(
  (text) => parseFloat(getComputedStyle(text).fontSize) * text.getScreenCTM().a);"""


def as_a_phone(browser):
    screen = {"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)


def smallest_text(browser):
    """The size of the maps' smallest label, in the screen's pixels."""
    return min(browser.execute_script(_TEXT_HEIGHTS))


def scrolls_sideways(browser):
    return browser.execute_script("return document.documentElement.scrollWidth > screen.width")

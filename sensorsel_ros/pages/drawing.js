// What the map is drawn with: elements, colours, labels and its key. Users' text is only ever text.

const byId = (id) => document.getElementById(id);

const rounded = (value, digits = 2) =>
  value.toLocaleString("en", { maximumSignificantDigits: digits, useGrouping: false });

function html(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

function shape(parent, tag, attributes = {}) {
  const element = document.createElementNS(document.querySelector("svg").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return parent.appendChild(element);
}

// A target keeps its colour. None is the green or the red of a sensor.
const colourOf = (() => {
  const FIRST = ["#1f6fc5", "#b8579b", "#d97a00", "#00929c", "#7a55c7", "#8a6240", "#8c8c00", "#33415c"];
  const REMEMBERED = 4000; // names, as they may keep changing
  const given = new Map();
  let count = 0;
  return (name) => {
    if (!given.has(name)) {
      const n = count++; // Further hues follow the golden ratio, from cyan to magenta.
      given.set(name, FIRST[n] ?? `hsl(${175 + ((n * 0.618) % 1) * 160} 65% ${30 + 11 * (n % 3)}%)`);
    }
    if (given.size > REMEMBERED) given.delete(given.keys().next().value);
    return given.get(name);
  };
})();

// Places labels so that none covers another or a dot. One that finds no room shows on zooming in.
class Labels {
  static HEIGHT = 19; // pixels
  static LONGEST = 28; // letters. The middle of a longer name is cut, as ids often differ at their ends.
  static ruler = Object.assign(html("canvas").getContext("2d"), { font: "13px system-ui, sans-serif" });

  // `taken` are boxes of pixels, as [left, top, right, bottom].
  constructor(viewport, taken = []) {
    this.viewport = viewport;
    this.taken = [...taken];
  }

  keepClear([x, y], radius) {
    this.taken.push([x - radius, y - radius, x + radius, y + radius]);
  }

  add(parent, [x, y], name, fill) {
    const letters = [...name];
    const half = Labels.LONGEST / 2;
    const isLong = letters.length > Labels.LONGEST;
    const text = isLong ? `${letters.slice(0, half - 1).join("")}…${letters.slice(-half).join("")}` : name;
    const wide = Labels.ruler.measureText(text).width * 1.05 + 4;
    const tall = Labels.HEIGHT;
    for (const gap of [8, 8 + tall]) {
      const offsets = [[gap, -tall], [gap, 0], [-gap - wide, -tall], [-gap - wide, 0], [-wide / 2, -gap - tall], [-wide / 2, gap]];
      const boxes = offsets.map(([right, down]) => [x + right, y + down, x + right + wide, y + down + tall]);
      const box = boxes.find((one) => this.isFree(one));
      if (box) {
        this.taken.push(box);
        shape(parent, "text", { x: box[0] + 2, y: box[1] + 14, fill }).textContent = text;
        return;
      }
    }
  }

  isFree([left, top, right, bottom]) {
    const isInside = left >= 0 && top >= 0 && right <= this.viewport.width && bottom <= this.viewport.height;
    return isInside && this.taken.every((box) => left >= box[2] || right <= box[0] || top >= box[3] || bottom <= box[1]);
  }
}

// Values over the site, as colours. It has `corners`, `values` by row from the south, `low` and `high`.
const Heat = {
  RISING: [[255, 255, 204], [254, 178, 76], [240, 59, 32], [128, 0, 38]],
  SIGNED: [[33, 102, 172], [146, 197, 222], [247, 247, 247], [244, 165, 130], [178, 24, 43]],

  palette: (heat) => (heat.low < 0 ? Heat.SIGNED : Heat.RISING),

  colour(heat, value) {
    const palette = Heat.palette(heat);
    const share = Math.min(Math.max((value - heat.low) / (heat.high - heat.low || 1), 0), 1);
    const place = share * (palette.length - 1);
    const below = Math.min(Math.floor(place), palette.length - 2);
    return palette[below].map((level, n) => level + (place - below) * (palette[below + 1][n] - level));
  },

  picture(heat) {
    const canvas = html("canvas", { width: heat.values[0].length, height: heat.values.length });
    const pixels = heat.values.toReversed().flat().flatMap(
      (value) => (value === null ? [0, 0, 0, 0] : [...Heat.colour(heat, value), 210]));
    canvas.getContext("2d").putImageData(new ImageData(new Uint8ClampedArray(pixels), canvas.width), 0, 0);
    return { corners: heat.corners, url: canvas.toDataURL() };
  },

  key(heat) {
    const bar = html("span", { className: "scale" });
    bar.style.background = `linear-gradient(to right, ${Heat.palette(heat).map((rgb) => `rgb(${rgb})`)})`;
    const ends = html("span", {}, rounded(heat.low), bar, rounded(heat.high));
    ends.style.whiteSpace = "nowrap";
    return html("span", {}, `${heat.title}: `, ends, ` ${heat.unit}`);
  },
};

// The entries of the key: each one's words, and its shape's tag and attributes.
const KEY = (() => {
  const dot = (style, r = 5) => ["circle", { cx: 11, cy: 8, r, class: style }];
  const line = (style) => ["path", { d: "M1,8H21", class: style }];
  return {
    sensor: ["sensor", ...dot("sensor", 4)],
    asleep: ["sensor, asleep", ...dot("sensor", 4)],
    awake: ["awake", ...dot("sensor awake")],
    soon: ["wakes soon", ...dot("sensor soon")],
    faulty: ["out of service", ...dot("sensor faulty")],
    flat: ["flat battery", ...dot("sensor flat")],
    spare: ["could be removed", ...dot("sensor spare")],
    view: ["range of a sensor that is awake", ...dot("view", 7)],
    views: ["range of a sensor", ...dot("views", 7)],
    link: ["is measuring", ...line("link")],
    jammer: ["interference", "path", { d: "M11,1l7,14h-14Z", class: "jammer" }],
    track: ["target, and where it is with 95%", "ellipse", { cx: 11, cy: 8, rx: 10, ry: 6, class: "uncertainty", fill: "#1f6fc5", stroke: "#1f6fc5" }],
    path: ["", ...line("path")],
  };
})();

function keyEntry(name, words = KEY[name][0]) {
  const entry = html("span");
  shape(shape(entry, "svg"), ...KEY[name].slice(1));
  entry.append(words);
  return entry;
}

// Draws a site, and on it one moment. The data come from site.py. Users' text is only ever text.
"use strict";
const byId = (id) => document.getElementById(id);
const isKnown = (point) => point !== undefined && point[0] !== null && point[1] !== null;
const rounded = (value, digits = 2) =>
  value.toLocaleString("en", { maximumSignificantDigits: digits, useGrouping: false });

// A target keeps its colour. None is the green or the red of a sensor.
function colourOf(name) {
  const colours = ["#1f6fc5", "#b8579b", "#d97a00", "#00929c", "#7a55c7", "#8a6240", "#8c8c00", "#33415c"];
  if (!colourOf.given.has(name)) {
    const n = colourOf.count++; // Further hues follow the golden ratio, from cyan to magenta.
    colourOf.given.set(name, colours[n] ?? `hsl(${175 + ((n * 0.618) % 1) * 160} 65% ${30 + 11 * (n % 3)}%)`);
  }
  if (colourOf.given.size > 2000) colourOf.given.delete(colourOf.given.keys().next().value);
  return colourOf.given.get(name);
}
Object.assign(colourOf, { given: new Map(), count: 0 });

// Returns the function that draws a moment. The view holds the site, and the `others` points.
function siteMap(svg, site, others) {
  const WIDTH = 900, MARGIN = 40, TALLEST = 520, FONT = 13; // of the drawing, in its own units
  const NAMED = 40, LONGEST_NAME = 18; // sensors that get labels and lines; letters
  const OUTLINED = 12; // sensors whose views are drawn while they sleep; more would be a tangle
  const points = [...site.sensors, ...(site.area || []), ...others].filter(isKnown);
  const [[left, right], [bottom, top]] = [0, 1].map((axis) =>
    points.reduce(([low, high], p) => [Math.min(low, p[axis]), Math.max(high, p[axis])],
      points.length ? [Infinity, -Infinity] : [-1, 1]));
  const span = Math.max(right - left, top - bottom) || 1;
  const scale = Math.min((WIDTH - 2 * MARGIN) / (right - left || span), TALLEST / (top - bottom || span));
  const height = scale * (top - bottom) + 2 * MARGIN + 20;
  const at = (p) => [WIDTH / 2 + scale * (p[0] - (left + right) / 2), MARGIN + scale * (top - p[1])];
  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 0 ${WIDTH} ${height}`);

  function add(tag, attributes, parent = svg) {
    const element = document.createElementNS(svg.namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    return parent.appendChild(element);
  }
  const line = (path) =>
    path.map((p, n) => (isKnown(p) ? (n && isKnown(path[n - 1]) ? "L" : "M") + at(p).slice(0, 2) : "")).join("");
  const dot = (point, attributes, parent) => add("circle", { cx: at(point)[0], cy: at(point)[1], ...attributes }, parent);
  const box = ([low, high]) =>
    ({ x: at(low)[0], y: at(high)[1], width: scale * (high[0] - low[0]), height: scale * (high[1] - low[1]) });

  // A label takes the first place around its point that is inside the map and free, or none.
  const ruler = document.createElement("canvas").getContext("2d");
  ruler.font = `${FONT}px system-ui, sans-serif`;
  function label(point, name, fill, taken, parent) {
    const letters = [...name], [x, y] = at(point), tall = FONT * 1.5;
    const text = letters.length > LONGEST_NAME ? letters.slice(0, LONGEST_NAME - 1).join("") + "…" : name;
    const wide = ruler.measureText(text).width * 1.05 + 4;
    for (const gap of [8, 8 + tall]) {
      for (const [a, b] of [[gap, -tall], [gap, 0], [-gap - wide, -tall], [-gap - wide, 0], [-wide / 2, -gap - tall], [-wide / 2, gap]]) {
        const own = [x + a, y + b, x + a + wide, y + b + tall];
        const isFree = taken.every((o) => own[0] >= o[2] || own[2] <= o[0] || own[1] >= o[3] || own[3] <= o[1]);
        if (isFree && own[0] >= 0 && own[1] >= 0 && own[2] <= WIDTH && own[3] <= height) {
          taken.push(own);
          add("text", { x: own[0] + 2, y: own[1] + FONT * 1.1, "font-size": FONT, fill }, parent).textContent = text;
          return;
        }
      }
    }
  }
  const around = (point, r) => [at(point)[0] - r, at(point)[1] - r, at(point)[0] + r, at(point)[1] + r];

  // A sector, or a circle. A view without an end is drawn to across the site.
  function view(sensor) {
    const [yaw, fov, range] = site.views[sensor], [x, y] = at(site.sensors[sensor]);
    const r = scale * Math.min(range ?? Infinity, 2 * span), isRound = fov > 6.28;
    const edge = (angle) => [x + r * Math.cos(angle), y - r * Math.sin(angle)];
    const arcs = [yaw, yaw + fov / 2].map((angle) => `A${r},${r} 0 0 0 ${edge(angle)}`).join("");
    return isRound && range === null ? "" : `M${isRound ? "" : [x, y] + "L"}${edge(yaw - fov / 2)}${arcs}Z`;
  }

  if (site.area) add("rect", { ...box(site.area), class: "area" });
  for (const { corners, url } of [site.floor, ...site.masks].filter(Boolean)) {
    add("image", { ...box(corners), href: url, preserveAspectRatio: "none" });
  }
  const placed = site.ids.map((_, n) => n).filter((n) => isKnown(site.sensors[n]));
  if (site.views && placed.length <= OUTLINED) add("path", { d: placed.map(view).join(""), class: "views" });
  const under = add("g", {}), size = placed.length > 400 ? 2 : 4.5, dots = new Map();
  for (const n of placed) {
    dots.set(n, dot(site.sensors[n], { r: size, class: "sensor" }));
    add("title", {}, dots.get(n)).textContent = site.ids[n];
  }
  for (const [x, y] of site.jammers.map(at)) {
    add("title", {}, add("path", { d: `M${x},${y - 9}l8,15h-16Z`, class: "jammer" })).textContent = "interference";
  }
  const metres = 10 ** Math.floor(Math.log10(span / 2));
  add("path", { d: `M10,${height - 8}h${scale * metres}`, stroke: "#556" });
  add("text", { x: 10, y: height - 14, "font-size": FONT, fill: "#556" }).textContent = `${rounded(metres)} m`;
  const fixed = [[0, height - 32, 80, height]];
  if (placed.length <= NAMED) {
    fixed.push(...placed.map((n) => around(site.sensors[n], 7)));
    for (const n of placed) label(site.sensors[n], site.ids[n], "#445", fixed, svg);
  }
  const paths = add("path", { id: "truth" }), over = add("g", {});

  let marked = new Map(); // Only the sensors that change are touched, as there may be thousands.
  function mark(states) {
    for (const n of new Set([...marked.keys(), ...states.keys()])) {
      if (marked.get(n) === states.get(n) || !dots.has(n)) continue;
      dots.get(n).setAttribute("class", `sensor ${states.get(n) ?? ""}`);
      dots.get(n).setAttribute("r", states.has(n) ? size + 2.5 : size);
    }
    marked = states;
  }

  // A track is [name, x, y, two half axes, angle] and perhaps a robot's yaw, and its trail a list of points.
  function draw({ awake, soon = [], faulty = [], tracks, trails, truth = [] }) {
    const states = new Map([...soon.map((n) => [n, "soon"]), ...awake.map((n) => [n, "awake"])]);
    for (const n of faulty) states.set(n, `${states.get(n) ?? ""} faulty`);
    mark(states);
    under.replaceChildren();
    over.replaceChildren();
    const looking = awake.length <= NAMED ? awake.filter((n) => dots.has(n)) : [];
    for (const n of site.views ? looking : []) add("path", { d: view(n), class: "view" }, under);
    if (tracks.length === 1 && !site.views) {
      add("path", { d: looking.map((n) => line([site.sensors[n], tracks[0].slice(1)])).join(""), class: "ray" }, under);
    }
    const taken = [...fixed, ...tracks.map((track) => around(track.slice(1), 5))];
    tracks.forEach(([name, ...own], n) => {
      const colour = colourOf(name), transform = `translate(${at(own)}) rotate(${-own[4]})`;
      add("path", { d: line(trails[n]), class: "trail", stroke: colour }, under);
      add("ellipse", { rx: scale * own[2], ry: scale * own[3], transform, fill: colour, stroke: colour }, under);
      if (Number.isFinite(own[5])) {
        const facing = `translate(${at(own)}) rotate(${(-own[5] * 180) / Math.PI})`;
        add("path", { d: "M16,0L3,-5V5Z", transform: facing, fill: colour, class: "heading" }, over);
      }
      add("title", {}, dot(own, { r: 4.5, fill: colour, class: "estimate" }, over)).textContent = name;
      if (name && tracks.length <= 4 * NAMED) label(own, name, colour, taken, over);
    });
    for (const point of truth) dot(point, { r: 2.5 }, over);
  }
  draw.truePaths = (lines) => {
    paths.setAttribute("d", lines.map(line).join(""));
    paths.setAttribute("stroke-opacity", lines.length > 1 ? 0.15 : 0.45);
  };
  draw.holds = (point) => at(point)[0] >= 0 && at(point)[0] <= WIDTH && at(point)[1] >= 0 && at(point)[1] <= height;
  return draw;
}

function namesOf(site, sensors, most = 40) {
  return sensors.slice(0, most).map((n) => site.ids[n]).join(", ") + (sensors.length > most ? ", ..." : "") || "none";
}

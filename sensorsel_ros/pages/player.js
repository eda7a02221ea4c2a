// Draws the report's map at one step. The data come from player.py.
"use strict";
(() => {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent);
  const [map, slider, chooser, button] = ["map", "step", "run", "play"].map(byId);
  const WIDTH = 900, MARGIN = 40, TALLEST = 520; // of the drawing, in its own units
  const NAMED = 40; // sensors that get labels
  const TRAIL = 60, SHORT_TRAIL = 12; // frames of the estimate that stay in view; of each of several
  const LONGEST_PLAY = 60; // seconds; a longer run plays faster
  const isKnown = (point) => point !== undefined && point[0] !== null && point[1] !== null;

  // The view holds the sensors and the truth. A lost estimate must not shrink it.
  const points = [...data.sensors, ...data.truth.flatMap(Object.values)].filter(isKnown);
  const [[left, right], [bottom, top]] = [0, 1].map((axis) =>
    points.reduce(([low, high], p) => [Math.min(low, p[axis]), Math.max(high, p[axis])], [Infinity, -Infinity]));
  const span = Math.max(right - left, top - bottom) || 1;
  const scale = Math.min((WIDTH - 2 * MARGIN) / (right - left || span), TALLEST / (top - bottom || span));
  const height = scale * (top - bottom) + 2 * MARGIN + 20;
  const at = (p) => [WIDTH / 2 + scale * (p[0] - (left + right) / 2), MARGIN + scale * (top - p[1])];
  map.setAttribute("viewBox", `0 0 ${WIDTH} ${height}`);

  function add(tag, attributes, parent = map) {
    const element = document.createElementNS(map.namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    return parent.appendChild(element);
  }
  const line = (path) =>
    path.map((p, n) => (isKnown(p) ? (n && isKnown(path[n - 1]) ? "L" : "M") + at(p) : "")).join("");
  // A frame maps the number of each target that is there to its place.
  const lines = (frames) =>
    [...new Set(frames.flatMap(Object.keys))].map((who) => line(frames.map((frame) => frame[who]))).join("");
  const dot = (point, r, fill, parent) => add("circle", { cx: at(point)[0], cy: at(point)[1], r, fill }, parent);

  const metres = 10 ** Math.floor(Math.log10(span / 2));
  add("path", { d: `M10,${height - 10}h${scale * metres}`, stroke: "#556" });
  add("text", { x: 10, y: height - 16, "font-size": 13, fill: "#556" }).textContent = `${metres} m`;
  data.sensors.forEach((point, n) => {
    if (!isKnown(point)) return;
    add("title", {}, dot(point, data.ids.length > 400 ? 1.5 : 4, "#a8afba")).textContent = data.ids[n];
    const [x, y] = at(point);
    if (data.ids.length <= NAMED) add("text", { x: x + 9, y: y - 7, "font-size": 13 }).textContent = data.ids[n];
  });
  const moving = add("g", { id: "moving" });
  add("path", { id: "truth", d: lines(data.truth), fill: "none", stroke: "#000", "stroke-opacity": data.error ? 0.2 : 0.6 });
  const marks = add("g", {});

  function draw() {
    const frame = Number(slider.value), run = data.runs[chooser.selectedIndex];
    const [tracks, awake, off] = [run.tracks[frame], run.awake[frame], run.errors[frame]];
    moving.replaceChildren();
    marks.replaceChildren();
    for (const sensor of awake.filter((n) => isKnown(data.sensors[n]))) {
      if (!data.error) add("path", { d: line([data.sensors[sensor], tracks[0]]), stroke: "#1a9c3c", "stroke-opacity": 0.35 }, moving);
      dot(data.sensors[sensor], 7, "#1a9c3c", moving).classList.add("awake");
    }
    const trail = lines(run.tracks.slice(Math.max(frame - (data.error ? SHORT_TRAIL : TRAIL), 0), frame + 1));
    add("path", { d: trail, fill: "none", stroke: "#1f77b4", "stroke-width": 3, "stroke-opacity": 0.6 }, moving);
    for (const [who, estimate] of Object.entries(tracks)) {
      const [x, y] = at(estimate), transform = `translate(${x},${y}) rotate(${-estimate[4]})`;
      add("ellipse", { rx: scale * estimate[2], ry: scale * estimate[3], transform, fill: "#1f77b433", stroke: "#1f77b4" }, moving);
      dot(estimate, 4, "#1f77b4", marks).classList.add("estimate");
      add("text", { x: x + 7, y: y + 15, "font-size": 13, fill: "#0d4a75" }, marks).textContent = run.names[who];
    }
    for (const truth of Object.values(data.truth[frame])) dot(truth, 3, "#000", marks);
    const metres = off === null ? "" : `${off.toPrecision(2)} m`;
    const error = metres && (data.error ? `, ${data.error} ${metres}` : `, ${metres} off`);
    const names = awake.slice(0, NAMED).map((n) => data.ids[n]).join(", ") + (awake.length > NAMED ? ", ..." : "");
    byId("status").textContent = `${data.seconds[frame]} s${error}. Awake: ${names || "none"}`;
  }

  let timer = null;
  function pause() {
    clearInterval(timer);
    [timer, button.textContent] = [null, "Play"];
  }
  function play() {
    const last = Number(slider.max), began = performance.now();
    const first = Number(slider.value) < last ? Number(slider.value) : 0;
    const frameSeconds = Math.min(data.frameSeconds, LONGEST_PLAY / (last + 1));
    button.textContent = "Pause";
    timer = setInterval(() => {
      slider.value = first + Math.floor((performance.now() - began) / 1000 / frameSeconds);
      draw();
      if (Number(slider.value) === last) pause();
    }, 40);
  }
  button.onclick = () => (timer ? pause() : play());
  slider.oninput = () => (pause(), draw());
  chooser.onchange = draw;
  slider.max = data.seconds.length - 1;
  draw();
  byId("player").hidden = false;
})();

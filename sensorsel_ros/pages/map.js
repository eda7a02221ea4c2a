// The map that all pages share: a site, and on it one moment. The site comes from site.py.
//
// A moment may have:
//   states  a Map from a sensor's number to its classes, such as "awake" or "awake faulty"
//   tracks  each [name, x, y, two half axes, angle], and perhaps a robot's yaw
//   trails  a list of points for each track
//   links   each [sensor's number, target's name]
//   truth   points
// A choice is {sensor: number} or {target: name}.

class SiteMap {
  static LABELLED = 150; // sensors or targets in view; more labels would hide the map
  static VIEWS = 40; // sensors awake, up to which their ranges are drawn
  static OUTLINED = 12; // sensors whose ranges are drawn while they sleep; more would be a tangle
  static REACH = 22; // pixels from a dot, within which a click chooses it: about a fingertip

  // `key` names the entries of KEY that the page can show. `onChoose` gets a choice, or null.
  constructor(svg, { key, onChoose = () => {} }) {
    this.svg = svg;
    this.keyNames = key;
    this.onChoose = onChoose;
    this.viewport = new Viewport(svg, () => this.site && this.draw(), (pixel) => this.chooseAt(pixel));
    const button = (textContent, title, factor) =>
      html("button", { textContent, title, ariaLabel: title, onclick: () => this.viewport.zoomBy(factor) });
    svg.before(html("div", { className: "zoom" }, button("+", "Zoom in", 2), button("−", "Zoom out", 0.5), button("All", "Show all", 0)));
    this.legend = html("div", { className: "legend" });
    svg.after(this.legend);
  }

  // Begins anew. The whole view holds the site and `points`. `paths` are lists of points.
  setSite(site, { points = [], paths = [], pathWords = "" } = {}) {
    Object.assign(this, { site, paths, pathWords, moment: {}, chosen: null, heat: null });
    this.placed = site.ids.map((_, n) => n).filter((n) => isKnown(site.sensors[n]));
    this.hold(points);
    this.drawKey();
  }

  hold(points) {
    this.viewport.hold([...this.site.sensors, ...(this.site.area ?? []), ...points]);
    this.draw();
  }

  setHeat(heat) {
    this.heat = { ...heat, ...Heat.picture(heat) };
    this.draw();
    this.drawKey();
  }

  show(moment) {
    this.moment = moment;
    this.drawMoment();
  }

  // Marks a sensor or a target, and brings it into view.
  choose(choice) {
    this.chosen = choice;
    const place = this.chosenPlace();
    if (isKnown(place) && !this.viewport.shows(place)) this.viewport.centreOn(place);
    this.draw();
    this.onChoose(choice);
  }

  chosenPlace() {
    const { sensor, target } = this.chosen ?? {};
    return this.site.sensors[sensor] ?? this.moment.tracks?.find(([name]) => name === target)?.slice(1, 3);
  }

  chooseAt([x, y]) {
    const options = [
      ...(this.moment.tracks ?? []).map(([target, ...place]) => [{ target }, place]),
      ...this.placed.map((sensor) => [{ sensor }, this.site.sensors[sensor]]),
    ];
    let nearest = null;
    let least = SiteMap.REACH;
    for (const [choice, place] of options) {
      const [px, py] = this.viewport.toPixel(place);
      const apart = Math.hypot(px - x, py - y);
      if (apart < least) [nearest, least] = [choice, apart];
    }
    this.choose(nearest);
  }

  drawKey() {
    const { site } = this;
    const applies = {
      view: site.views,
      views: site.views && this.placed.length <= SiteMap.OUTLINED,
      jammer: site.jammers.length,
      flat: site.hasBatteries,
    };
    const names = [...this.keyNames, "views", "jammer"].filter((name) => (name in applies ? applies[name] : true));
    this.legend.replaceChildren(
      ...(this.heat ? [Heat.key(this.heat)] : []),
      ...names.map((name) => keyEntry(name)),
      ...(this.pathWords ? [keyEntry("path", this.pathWords)] : []));
  }

  // What changes only with the view

  draw() {
    const { svg, site } = this;
    svg.replaceChildren();
    for (const { corners, url } of [this.heat, site.floor, ...site.masks].filter(Boolean)) {
      shape(svg, "image", { ...this.box(corners), href: url, preserveAspectRatio: "none" });
    }
    if (site.area) shape(svg, "rect", { ...this.box(site.area), class: "area" });
    if (site.views && this.placed.length <= SiteMap.OUTLINED) {
      shape(svg, "path", { d: this.placed.map((n) => this.outline(n)).join(""), class: "views" });
    }
    this.under = shape(svg, "g");
    const d = this.paths.map((path) => this.line(path)).join("");
    shape(svg, "path", { d, class: "path", "stroke-opacity": this.paths.length > 3 ? 0.2 : 0.5 });
    this.drawSensors();
    this.over = shape(svg, "g");
    this.drawMoment();
  }

  drawSensors() {
    const { svg, site, viewport } = this;
    const inView = this.placed.filter((n) => viewport.shows(site.sensors[n]));
    const pixel = (n) => viewport.toPixel(site.sensors[n]);
    this.radius = Math.min(Math.max(viewport.width / 8 / Math.sqrt(inView.length), 1.5), 4.5);
    this.dots = new Map(inView.map((n) => [n, this.dot(svg, site.sensors[n], { r: this.radius, class: "sensor" })]));
    this.marked = new Map();
    for (const [x, y] of site.jammers.map((place) => viewport.toPixel(place))) {
      shape(svg, "path", { d: `M${x},${y - 9}l8,15h-16Z`, class: "jammer" });
    }

    const metres = 10 ** Math.floor(Math.log10(viewport.width / 3 / viewport.scale));
    shape(svg, "path", { d: `M10,${viewport.height - 5}h${viewport.scale * metres}`, stroke: "#556" });
    shape(svg, "text", { x: 10, y: viewport.height - 10, fill: "#556" }).textContent = `${rounded(metres)} m`;

    this.labels = new Labels(viewport, [[0, viewport.height - 26, 80, viewport.height]]);
    const named = inView.length <= SiteMap.LABELLED ? inView : [];
    for (const n of named) this.labels.keepClear(pixel(n), 6);
    const chosen = this.dots.has(this.chosen?.sensor) ? [this.chosen.sensor] : [];
    for (const n of new Set([...chosen, ...named])) this.labels.add(svg, pixel(n), site.ids[n], "#445");
  }

  // What changes with the moment

  drawMoment() {
    const { states = new Map(), tracks = [], trails = [], links = [], truth = [] } = this.moment;
    const { site, under, over } = this;
    under.replaceChildren();
    over.replaceChildren();
    this.mark(states);

    const awake = [...states.keys()].filter((n) => states.get(n).includes("awake") && isKnown(site.sensors[n]));
    if (site.views && !links.length && awake.length <= SiteMap.VIEWS) {
      for (const n of awake) shape(under, "path", { d: this.outline(n), class: "view" });
    }
    const places = new Map(tracks.map(([name, ...place]) => [name, place]));
    const isLone = tracks.length === 1 && !site.views && awake.length <= SiteMap.VIEWS;
    const pairs = isLone && !links.length ? awake.map((n) => [n, tracks[0][0]]) : links;
    for (const [sensor, name] of pairs.filter((pair) => places.has(pair[1]))) {
      shape(under, "path", { d: this.line([site.sensors[sensor], places.get(name)]), class: "link" });
    }
    tracks.forEach((track, n) => this.drawTrack(track, trails[n] ?? []));
    for (const point of truth) this.dot(over, point, { r: 2.5 });
    if (isKnown(this.chosenPlace())) this.dot(over, this.chosenPlace(), { r: 11, class: "selected" });
    this.labelTracks(tracks.filter(([name, ...place]) => name && this.viewport.shows(place)));
  }

  // Only the sensors that change are touched, as there may be thousands.
  mark(states) {
    for (const n of new Set([...this.marked.keys(), ...states.keys()])) {
      if (this.marked.get(n) === states.get(n) || !this.dots.has(n)) continue;
      this.dots.get(n).setAttribute("class", `sensor ${states.get(n) ?? ""}`);
      this.dots.get(n).setAttribute("r", this.radius + (states.has(n) ? 2 : 0));
    }
    this.marked = states;
  }

  drawTrack([name, x, y, long, short, angle, yaw], trail) {
    const { scale } = this.viewport;
    const colour = colourOf(name);
    const there = `translate(${this.viewport.toPixel([x, y])})`;
    shape(this.under, "path", { d: this.line(trail), class: "trail", stroke: colour });
    const ellipse = { rx: scale * long, ry: scale * short, transform: `${there} rotate(${-angle})` };
    shape(this.under, "ellipse", { ...ellipse, class: "uncertainty", fill: colour, stroke: colour });
    if (Number.isFinite(yaw)) {
      const transform = `${there} rotate(${(-yaw * 180) / Math.PI})`;
      shape(this.over, "path", { d: "M16,0L3,-5V5Z", transform, fill: colour, class: "heading" });
    }
    this.dot(this.over, [x, y], { r: 4.5, fill: colour, class: "estimate" });
  }

  labelTracks(tracks) {
    const labels = new Labels(this.viewport, this.labels.taken);
    const chosen = tracks.filter(([name]) => name === this.chosen?.target);
    const named = tracks.length <= SiteMap.LABELLED ? tracks : [];
    for (const [, ...place] of named) labels.keepClear(this.viewport.toPixel(place), 5);
    for (const [name, ...place] of new Set([...chosen, ...named])) {
      labels.add(this.over, this.viewport.toPixel(place), name, colourOf(name));
    }
  }

  // Shapes, from metres

  dot(parent, point, attributes) {
    const [cx, cy] = this.viewport.toPixel(point);
    return shape(parent, "circle", { cx, cy, ...attributes });
  }

  line(points) {
    const step = (point, n) => (n && isKnown(points[n - 1]) ? "L" : "M") + this.viewport.toPixel(point);
    return points.map((point, n) => (isKnown(point) ? step(point, n) : "")).join("");
  }

  box([low, high]) {
    const [x, y] = this.viewport.toPixel([low[0], high[1]]);
    const { scale } = this.viewport;
    return { x, y, width: scale * (high[0] - low[0]), height: scale * (high[1] - low[1]) };
  }

  // A sensor's view: a sector, or a circle. One without an end is drawn to across the site.
  outline(sensor) {
    const [yaw, fov, range] = this.site.views[sensor];
    const isRound = fov > 6.28;
    if (isRound && range === null) return "";
    const [x, y] = this.viewport.toPixel(this.site.sensors[sensor]);
    const r = this.viewport.scale * Math.min(range ?? Infinity, 2 * this.viewport.span);
    const edge = (angle) => [x + r * Math.cos(angle), y - r * Math.sin(angle)];
    const arcs = [yaw, yaw + fov / 2].map((angle) => `A${r},${r} 0 0 0 ${edge(angle)}`).join("");
    return `M${isRound ? "" : `${x},${y}L`}${edge(yaw - fov / 2)}${arcs}Z`;
  }
}

// Returns the states of a moment, given lists of sensors by class. A later class adds to an earlier.
function statesOf(sensorsByClass) {
  const states = new Map();
  for (const [name, sensors] of Object.entries(sensorsByClass)) {
    for (const n of new Set(sensors)) states.set(n, states.has(n) ? `${states.get(n)} ${name}` : name);
  }
  return states;
}

function namesOf(site, sensors, most = 40) {
  const names = sensors.slice(0, most).map((n) => site.ids[n]).join(", ");
  return sensors.length > most ? `${names} and ${sensors.length - most} more` : names || "none";
}

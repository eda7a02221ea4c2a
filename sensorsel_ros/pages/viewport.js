// Which part of a site an SVG element shows, and the gestures that change that.
// The element's units are the screen's pixels, so text keeps its size at any width and zoom.
"use strict";

const isKnown = (point) => point !== undefined && point[0] !== null && point[1] !== null;

class Viewport {
  static MARGIN = 28; // pixels around the site, for labels
  static TALLEST = 0.72; // of the window's height
  static LOWEST = 240; // pixels, so that a long and narrow site leaves room to zoom in
  static MOST_ZOOM = 500;
  static CLICK = 5; // pixels that a pointer may move, and still have clicked

  // `changed` is called when the view has moved, and `clicked` with a pixel.
  constructor(svg, changed, clicked) {
    this.svg = svg;
    this.changed = changed;
    this.zoom = 1;
    this.hold([]);
    this.followPointers(clicked);
    svg.addEventListener("wheel", (event) => this.onWheel(event), { passive: false });
    svg.addEventListener("dblclick", (event) => this.zoomBy(2, this.pixelOf(event)));
    new ResizeObserver(() => svg.clientWidth !== this.width && this.update()).observe(svg.parentElement);
  }

  // Makes the whole view hold some points, in metres.
  hold(points) {
    const known = points.filter(isKnown);
    const ends = (axis) => known.reduce(
      ([low, high], point) => [Math.min(low, point[axis]), Math.max(high, point[axis])],
      known.length ? [Infinity, -Infinity] : [-1, 1]);
    const [left, right] = ends(0);
    const [bottom, top] = ends(1);
    this.span = Math.max(right - left, top - bottom) || 1;
    this.size = [right - left || this.span / 100, top - bottom || this.span / 100];
    this.middle = [(left + right) / 2, (bottom + top) / 2];
    if (this.zoom === 1) this.centre = this.middle;
    this.measure();
  }

  measure() {
    const margins = 2 * Viewport.MARGIN;
    this.width = this.svg.clientWidth || 600;
    const tallest = Math.max(Viewport.TALLEST * window.innerHeight, Viewport.LOWEST) - margins;
    const whole = Math.min((this.width - margins) / this.size[0], tallest / this.size[1]);
    this.height = Math.round(Math.max(whole * this.size[1] + margins, Viewport.LOWEST));
    this.scale = whole * this.zoom; // pixels a metre
    this.svg.setAttribute("viewBox", `0 0 ${this.width} ${this.height}`);
    this.svg.style.height = `${this.height}px`;
    this.svg.classList.toggle("zoomed", this.zoom > 1);
  }

  update() {
    this.measure();
    this.changed();
  }

  toPixel([x, y]) {
    return [this.width / 2 + this.scale * (x - this.centre[0]), this.height / 2 - this.scale * (y - this.centre[1])];
  }

  toMetres([x, y]) {
    return [this.centre[0] + (x - this.width / 2) / this.scale, this.centre[1] - (y - this.height / 2) / this.scale];
  }

  shows(point) {
    const [x, y] = this.toPixel(point);
    return x >= 0 && x <= this.width && y >= 0 && y <= this.height;
  }

  // The place under the pixel stays where it is.
  zoomBy(factor, pixel = [this.width / 2, this.height / 2]) {
    const fixed = this.toMetres(pixel);
    const zoom = Math.min(Math.max(this.zoom * factor, 1), Viewport.MOST_ZOOM);
    const moved = this.centre.map((value, axis) => fixed[axis] + ((value - fixed[axis]) * this.zoom) / zoom);
    this.centre = zoom === 1 ? this.middle : moved;
    this.zoom = zoom;
    this.update();
  }

  centreOn(point) {
    if (this.zoom === 1) return;
    this.centre = point.slice(0, 2);
    this.update();
  }

  pixelOf(event) {
    const box = this.svg.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  // The wheel scrolls the page, until the user has begun to zoom or holds Ctrl.
  onWheel(event) {
    if (!event.ctrlKey && this.zoom === 1) return;
    event.preventDefault();
    this.zoomBy(2 ** -Math.max(Math.min(event.deltaY / 200, 1), -1), this.pixelOf(event));
  }

  // One pointer drags or clicks, and two pinch.
  followPointers(clicked) {
    const pointers = new Map(); // where each was last
    const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
    let travel = 0;
    this.svg.addEventListener("pointerdown", (event) => {
      travel = pointers.size ? Infinity : 0;
      pointers.set(event.pointerId, this.pixelOf(event));
      this.svg.setPointerCapture(event.pointerId);
    });
    this.svg.addEventListener("pointermove", (event) => {
      const before = pointers.get(event.pointerId);
      if (!before) return;
      const now = this.pixelOf(event);
      const [, other] = [...pointers].find(([id]) => id !== event.pointerId) ?? [];
      pointers.set(event.pointerId, now);
      travel += apart(before, now);
      if (other) this.zoomBy(apart(now, other) / (apart(before, other) || 1), other);
      else this.centreOn(this.toMetres([this.width / 2 + before[0] - now[0], this.height / 2 + before[1] - now[1]]));
    });
    this.svg.addEventListener("pointerup", (event) => {
      if (pointers.delete(event.pointerId) && travel < Viewport.CLICK) clicked(this.pixelOf(event));
    });
    this.svg.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
  }
}

// The network as a picture that can be dragged and zoomed.

import { layout } from "./layout.js";

const MARGIN = 70;
const LONGEST_LABEL = 28;

/**
 * An SVG element. Text is only ever set as text, since names come from other routers.
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 * @returns {SVGElement}
 */
export function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  element.append(...children);
  return element;
}

export class NetworkMap {
  /** @type {View | undefined} */
  #view;
  /** @type {Story | undefined} */
  #chosen;
  /** @type {Map<string, Point>} */
  #places = new Map();
  #network = "";
  #drawn = "";
  /** From the layout's units to pixels. Until the user moves it, it fits the whole network. */
  #camera = { x: 0, y: 0, scale: 1, moved: false };
  #svg;

  /** @param {Element} svg */
  constructor(svg) {
    this.#svg = /** @type {SVGSVGElement} */ (svg);
    new ResizeObserver(() => this.#draw()).observe(svg);
    this.#svg.onwheel = (event) => {
      event.preventDefault();
      const { left, top } = svg.getBoundingClientRect();
      const [x, y] = [event.clientX - left, event.clientY - top];
      const by = event.deltaY < 0 ? 1.25 : 0.8;
      this.#move((x - this.#camera.x) * (1 - by), (y - this.#camera.y) * (1 - by), by);
    };
    this.#svg.onpointermove = (event) => {
      if (event.buttons === 1) this.#move(event.movementX, event.movementY, 1);
    };
  }

  /**
   * @param {View} view
   * @param {Story | undefined} chosen
   */
  show(view, chosen) {
    [this.#view, this.#chosen] = [view, chosen];
    const network = JSON.stringify([view.routers, view.links]);
    if (network !== this.#network) {
      const points = layout(view.routers.length, view.links);
      this.#places = new Map(view.routers.map((router, at) => [router.name, points[at]]));
      this.#network = network;
    }
    const drawn = JSON.stringify([network, this.#marks(), view.status.suspects]);
    if (drawn !== this.#drawn) this.#draw();
    this.#drawn = drawn;
  }

  /**
   * Fills the picture with these routers, or with all if none is named.
   * @param {string[]} names
   */
  focus(names) {
    const points = names.flatMap((name) => this.#places.get(name) ?? []);
    this.#camera.moved = points.length > 0 && this.#places.size > 30;
    if (this.#camera.moved) this.#fit(points, 2);
    this.#draw();
  }

  /**
   * @param {number} x
   * @param {number} y
   * @param {number} by
   */
  #move(x, y, by) {
    const old = this.#camera;
    this.#camera = { x: old.x + x, y: old.y + y, scale: old.scale * by, moved: true };
    this.#draw();
  }

  /**
   * @param {Point[]} points
   * @param {number} least The fewest hops that the picture spans.
   */
  #fit(points, least) {
    const { width, height } = this.#svg.getBoundingClientRect();
    const [xs, ys] = [points.map((point) => point.x), points.map((point) => point.y)];
    const [left, right] = [Math.min(...xs), Math.max(...xs)];
    const [top, bottom] = [Math.min(...ys), Math.max(...ys)];
    const scale = Math.min(
      (width - 2 * MARGIN) / Math.max(right - left, least),
      (height - 1.4 * MARGIN) / Math.max(bottom - top, least),
    );
    const [x, y] = [width - scale * (left + right), height - 20 - scale * (top + bottom)];
    Object.assign(this.#camera, { x: x / 2, y: y / 2, scale });
  }

  /** @returns {{path: Path, kind: string, key?: string}[]} The marked paths, lowest first. */
  #marks() {
    const { stories = [], status } = this.#view ?? {};
    const blind = status?.segments.filter((segment) => segment.state === "blind") ?? [];
    return [
      ...(this.#chosen?.segments ?? []).map((path) => ({ path, kind: "chosen" })),
      ...blind.map(({ path }) => ({ path, kind: "blind" })),
      ...stories.flatMap((story) => story.detours.map((path) => ({ path, kind: "detour" }))),
      ...stories.flatMap(({ segments, key }) =>
        segments.map((path) => ({ path, kind: "suspected", key })),
      ),
    ];
  }

  /**
   * @param {string} name
   * @returns {Point[]} Its place in pixels, unless it has left the network.
   */
  #pixel(name) {
    const [place, { x, y, scale }] = [this.#places.get(name), this.#camera];
    return place ? [{ x: x + place.x * scale, y: y + place.y * scale }] : [];
  }

  #draw() {
    const view = this.#view;
    if (!view || view.routers.length === 0) return this.#svg.replaceChildren();
    if (!this.#camera.moved) this.#fit([...this.#places.values()], 1);
    const pixels = view.routers.flatMap((router) => this.#pixel(router.name));
    const radius = Math.max(3.5, Math.min(12, this.#camera.scale / Math.sqrt(pixels.length) / 3));
    const marks = this.#marks();
    const named = new Set([view.status.router, ...marks.flatMap((mark) => mark.path)]);
    const suspects = view.status.suspects.filter((suspect) => suspect.between > 0);
    const suspected = new Set(suspects.map((suspect) => suspect.router));

    const links = view.links.map(([a, b]) => {
      const [from, to] = [pixels[a], pixels[b]];
      return shape("line", { x1: from.x, y1: from.y, x2: to.x, y2: to.y });
    });
    const paths = marks.map(({ path, kind, key }) => {
      const points = path.flatMap((name) => this.#pixel(name)).map(({ x, y }) => `${x},${y}`);
      const attributes = { class: kind, points: points.join(" "), "data-key": key ?? "" };
      return shape("polyline", attributes, shape("title", {}, path.join(" → ")));
    });
    const routers = view.routers.map(({ name, id, agent }, at) => {
      const [me, bad] = [name === view.status.router, suspected.has(name)];
      const kinds = [agent || "bare", me && "me", bad && "suspected"].filter((kind) => kind !== true && kind);
      const r = named.has(name) ? Math.max(radius, 6) : radius;
      const attributes = { class: kinds.join(" "), cx: pixels[at].x, cy: pixels[at].y, r };
      return shape("circle", attributes, shape("title", {}, `${name} (${id})`));
    });
    const names = view.routers.map((router) => router.name);
    const order = [...new Set([...suspected, ...named, ...names])];
    this.#svg.replaceChildren(...links, ...paths, ...routers);
    this.#label(order, named, Math.max(radius, 6) + 4);
  }

  /**
   * Labels the routers, in this order, as far as there is room. Zooming in makes more.
   * @param {string[]} order
   * @param {Set<string>} named
   * @param {number} gap
   */
  #label(order, named, gap) {
    const { width, height } = this.#svg.getBoundingClientRect();
    /** @type {DOMRect[]} */
    const taken = [];
    for (const name of order) {
      const text = name.length > LONGEST_LABEL ? `${name.slice(0, LONGEST_LABEL - 1)}…` : name;
      const [wide, air] = [7.8 * text.length, named.has(name) || order.length <= 30 ? 1 : 26];
      const boxes = this.#pixel(name).flatMap(({ x, y }) => [
        new DOMRect(x + gap, y - gap - 8, wide, 16),
        new DOMRect(x - gap - wide, y - gap - 8, wide, 16),
        new DOMRect(x + gap, y + gap - 8, wide, 16),
        new DOMRect(x - gap - wide, y + gap - 8, wide, 16),
      ]);
      /** @type {(a: DOMRect, b: DOMRect) => boolean} */
      const apart = (a, b) =>
        Math.max(a.left - b.right, b.left - a.right, a.top - b.bottom, b.top - a.bottom) >= air;
      const box = boxes
        .slice(0, air > 1 ? 1 : 4)
        .filter((box) => box.left >= 0 && box.top >= 0 && box.right <= width && box.bottom <= height)
        .find((box) => taken.every((other) => apart(box, other)));
      if (!box) continue;
      taken.push(box);
      const attributes = { x: box.x, y: box.y + 12, class: named.has(name) ? "named" : "" };
      this.#svg.append(shape("text", attributes, text));
    }
  }
}

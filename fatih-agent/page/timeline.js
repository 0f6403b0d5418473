// The latest events along an axis of time that ends now.

import { shape } from "./map.js";

const MINUTE = 60_000;
const DAY = 1440 * MINUTE;
const TICKS = [0.5, 2, 10, 30, 120, 360, 1440, 10_080, 43_200, 525_600].map((n) => n * MINUTE);
const MARGIN = 40;

/** @type {Record<string, number | undefined>} Events of one moment lie in rows, to stay apart. */
const ROWS = { SUSPICION: 0, CLEARED: 0, RESPONSE: 1, RESTORED: 1 };

/**
 * @param {Element} svg
 * @param {Story[]} events
 * @param {number} now
 */
export function drawTimeline(svg, events, now) {
  const width = svg.getBoundingClientRect().width - 2 * MARGIN;
  const age = Math.max(2 * MINUTE, ...events.map((event) => 1.05 * (now - Date.parse(event.time))));
  /** @type {(time: number) => number} */
  const x = (time) => MARGIN + width * Math.min(1, 1 - (now - time) / age);
  const tick = TICKS.find((tick) => age / tick <= width / 110) ?? age;
  const parts = [shape("line", { x1: MARGIN, x2: MARGIN + width, y1: 42, y2: 42 })];
  for (let time = now - (now % tick); time >= now - age; time -= tick) {
    const stamp = new Date(time).toISOString();
    const label = tick >= DAY ? stamp.slice(0, 10) : `${stamp.slice(11, 19)} UTC`;
    parts.push(shape("line", { x1: x(time), x2: x(time), y1: 6, y2: 46 }));
    parts.push(shape("text", { x: x(time), y: 58 }, label));
  }
  for (const { time, heading, key, sentences } of events) {
    const place = { cx: x(Date.parse(time)), cy: 11 + 12 * (ROWS[heading] ?? 2), r: 5 };
    const attributes = { ...place, class: heading.toLowerCase(), "data-key": key };
    parts.push(shape("circle", attributes, shape("title", {}, sentences[0])));
  }
  svg.replaceChildren(...parts);
}

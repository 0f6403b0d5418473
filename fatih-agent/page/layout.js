// Places routers so that their distances on the map follow their distances in hops.

/** The most pairs of routers that are pulled, over all passes. */
const WORK = 3e7;

/**
 * The hops from one router to each of the others, or -1 where there is no way.
 * @param {number} from
 * @param {number[][]} neighbours
 * @returns {Int16Array}
 */
function hopsFrom(from, neighbours) {
  const hops = new Int16Array(neighbours.length).fill(-1);
  const queue = [from];
  hops[from] = 0;
  for (const at of queue) {
    for (const next of neighbours[at].filter((next) => hops[next] < 0)) {
      hops[next] = hops[at] + 1;
      queue.push(next);
    }
  }
  return hops;
}

/**
 * Turns the points so that they lie widest from left to right.
 * @param {Point[]} points
 * @returns {Point[]}
 */
function level(points) {
  /** @type {(term: (point: Point) => number) => number} */
  const mean = (term) => points.reduce((sum, point) => sum + term(point), 0) / points.length;
  const [mx, my] = [mean((p) => p.x), mean((p) => p.y)];
  const spread = mean((p) => (p.x - mx) ** 2 - (p.y - my) ** 2);
  const angle = Math.atan2(2 * mean((p) => (p.x - mx) * (p.y - my)), spread) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return points.map(({ x, y }) => ({ x: x * cos + y * sin, y: y * cos - x * sin }));
}

/**
 * Stress minimisation by gradient descent on one pair at a time. The same network always gets the
 * same picture.
 * @param {number} count
 * @param {[number, number][]} links
 * @returns {Point[]}
 */
export function layout(count, links) {
  /** @type {number[][]} */
  const neighbours = Array.from({ length: count }, () => []);
  for (const [a, b] of links) {
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  const hops = neighbours.map((_, from) => hopsFrom(from, neighbours));
  const apart = 1 + hops.reduce((most, row) => Math.max(most, ...row), 1);
  let seed = 1;
  const random = () => (seed = (seed * 48271) % 2147483647) / 2147483647;
  const points = neighbours.map(() => ({ x: random(), y: random() }));
  const pulls = Math.min(WORK, 40 * count * count + 4000);
  for (let pull = 0; pull < pulls && count > 1; pull++) {
    const [a, b] = [Math.floor(random() * count), Math.floor(random() * count)];
    if (a === b) continue;
    const wanted = hops[a][b] < 0 ? apart : hops[a][b];
    const step = apart ** 2 * (0.02 / apart ** 2) ** (pull / pulls);
    const [dx, dy] = [points[a].x - points[b].x, points[a].y - points[b].y];
    const distance = Math.hypot(dx, dy) || 1e-9;
    const move = (Math.min(step / wanted ** 2, 1) * (distance - wanted)) / distance / 2;
    points[a].x -= move * dx;
    points[a].y -= move * dy;
    points[b].x += move * dx;
    points[b].y += move * dy;
  }
  return level(points);
}

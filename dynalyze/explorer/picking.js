// Which solution a pointer means, on a view whose lines and dots name their solutions.

const DOT_REACH = 6, LINE_REACH = 40;  // pixels

function distanceToLine(line, x, y, frame) {
  let least = Infinity;
  for (let i = 1; i < line.x.length; i++) {
    const ax = frame.x(line.x[i - 1]) - x, ay = frame.y(line.y[i - 1]) - y;
    const dx = frame.x(line.x[i]) - x - ax, dy = frame.y(line.y[i]) - y - ay;
    const along = Math.min(Math.max(-(ax * dx + ay * dy) / (dx * dx + dy * dy) || 0, 0), 1);
    const distance = Math.hypot(ax + along * dx, ay + along * dy);
    if (distance < least) least = distance;
  }
  return least;
}

function nearest(items, distance, reach) {
  let found = null;
  for (const item of items) {
    const gap = distance(item);
    if (gap < reach) [reach, found] = [gap, item];
  }
  return found;
}

const placesOnLine = ({ targets }) => targets.solution.map((solution, i) => ({ solution, x: targets.x[i], y: targets.y[i] }));
const placesOfDots = view => [...view.marks, ...view.spots].flatMap(({ solution, x, heights }) => heights.map(y => ({ solution, x, y })));

// The solution that a pointer means: the dot under it, or else the nearest solution of the nearest line.
function solutionAt(view, x, y, frame) {
  const gap = place => Math.hypot(frame.x(place.x) - x, frame.y(place.y) - y);
  const onDot = nearest(placesOfDots(view), gap, DOT_REACH);
  if (onDot) return onDot.solution;
  const lines = view.lines.filter(line => line.targets.solution.length);
  const line = nearest(lines, line => distanceToLine(line, x, y, frame), view.regions ? 2 * DOT_REACH : LINE_REACH);
  return line && nearest(placesOnLine(line), gap, Infinity)?.solution;
}

function paintChoice(pen, frame, view, chosen) {
  pen.strokeStyle = GREEN;
  pen.lineWidth = 2.5;
  for (const place of [...view.lines.flatMap(placesOnLine), ...placesOfDots(view)]) {
    if (place.solution !== chosen) continue;
    dot(pen, frame.x(place.x), frame.y(place.y), 7);
    pen.stroke();
  }
}

const solutionsAsRows = view => [
  ...view.lines.flatMap((line, number) => placesOnLine(line).map(({ x, y }) => [`${line.words}, line ${number + 1}`, x, y])),
  ...dotsAsRows(view),
];

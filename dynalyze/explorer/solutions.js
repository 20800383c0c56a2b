// The page of a diagram: choose a solution, and see its spectrum, its time course and its phase portrait.

const REGIME_COLOURS = { oscillation: BLUE, bistable: ORANGE, irregular: "#CC79A7", unknown: "#888888" };
const DOT_REACH = 6, LINE_REACH = 40;  // pixels

function complexText(real, imag) {
  const short = value => String(Number(value.toPrecision(5)));
  return imag ? `${short(real)} ${imag < 0 ? "−" : "+"} ${short(Math.abs(imag))}i` : short(real);
}

function drawSpectrum(chart, solution) {
  const words = Array.from(solution.real, (real, i) => complexText(real, solution.imag[i]));
  // A multiplier far outside the unit circle is drawn at the rim, in its own direction.
  const RIM = 2, sizes = Array.from(solution.real, (real, i) => Math.hypot(real, solution.imag[i]));
  const isFar = sizes.map(size => solution.isOrbit && size > RIM);
  const placed = (values, turn) => Array.from(values, (value, i) =>
    isFar[i] ? RIM * turn(Math.atan2(solution.imag[i], solution.real[i])) : value);
  const isUnstable = sizes.map((size, i) => solution.isOrbit ? i > 0 && size > 1 : solution.real[i] > 0);
  const line = { color: "#999", width: 1 };
  const boundary = solution.isOrbit
    ? { type: "circle", x0: -1, x1: 1, y0: -1, y1: 1, line }
    : { type: "line", x0: 0, x1: 0, yref: "paper", y0: 0, y1: 1, line };
  chart.draw([{
    x: placed(solution.real, Math.cos), y: placed(solution.imag, Math.sin), mode: "markers", text: words,
    hovertemplate: "%{text}<extra></extra>",
    marker: { size: 9, color: isUnstable.map(is => is ? VERMILION : BLUE), symbol: isFar.map(is => is ? "diamond-open" : "circle") },
  }], {
    xaxis: axis("real part", { rangemode: "tozero" }),
    yaxis: axis("imaginary part", solution.isOrbit ? { scaleanchor: "x", range: sizes.some(size => size > 1.1) ? [-2.2, 2.2] : [-1.2, 1.2] } : {}), shapes: [boundary],
  });
  return words;
}

function pointsTable(points, choose) {
  const rows = points.rows.map(([kind, ...rest], i) => element("tr", { solution: points.solution[i] },
    element("td", {}, element("button", { onclick: () => choose(points.solution[i]) }, kind)),
    ...rest.map(text => element("td", {}, text))));
  const headings = element("tr", {}, ...points.headings.map(text => element("th", {}, text)));
  return rows.length ? element("table", { id: "points" }, headings, ...rows) : element("p", {}, "No special points.");
}

// In the page's own text, which wraps at any width.
function legendEntries(view, regimes) {
  const DASHES = { solid: "solid", dash: "dashed", dot: "dotted" };
  const styles = new Map([
    ...view.lines.filter(line => !line.brief).map(line =>
      [line.words, { width: "24px", height: 0, borderTop: `2px ${DASHES[line.dash]} ${line.colour}`, borderRadius: 0, marginBottom: "3px" }]),
    ...view.spots.map(spot => [spot.words, { width: "6px", height: "6px", border: `1px solid ${spot.colour}` }]),
    ...regimes.map(({ kind }) => [kind, { background: REGIME_COLOURS[kind] + "30", borderRadius: 0 }]),
  ]);
  return Array.from(styles, ([words, style]) => {
    const swatch = element("span", { className: "swatch" });
    Object.assign(swatch.style, style);
    return element("span", {}, swatch, words);
  });
}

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
  const line = nearest(lines, line => distanceToLine(line, x, y, frame), LINE_REACH);
  return line && nearest(placesOnLine(line), gap, Infinity)?.solution;
}

async function show(data, main) {
  const diagram = new Chart("diagram", 400), spectrum = new Chart("spectrum", 250);
  const course = new Chart("course", 250), portrait = new Chart("portrait", 250);
  const names = data.states.map(state => state.name);
  const [height, heightLabel] = chooser("height", "Vertical axis", data.views.map(view => view.name), drawDiagram);
  const [first, firstLabel] = chooser("first", "of", names, drawSolution);
  const [second, secondLabel] = chooser("second", "against", names, drawSolution, Math.min(1, names.length - 1));
  const summary = element("p", { id: "summary", ariaLive: "polite" }), values = element("p", { id: "values", className: "hint" });
  const spectrumTitle = element("h2", { id: "spectrum-title" }), courseNote = element("p", { className: "hint" });
  const legend = element("div", { id: "legend", className: "bar" });
  const view = () => data.views[height.selectedIndex];
  const stableOrbits = data.solutions.flatMap((solution, i) => solution.words === "stable orbit" ? [i] : []);
  let chosen = stableOrbits[stableOrbits.length >> 1] ?? data.solutions.length >> 1;

  function choose(number) {
    chosen = Math.min(Math.max(number, 0), data.solutions.length - 1);
    drawSolution();
    diagram.paint();
    for (const row of main.querySelectorAll("#points tr")) row.classList.toggle("chosen", row.solution === chosen);
  }

  function drawDiagram() {
    const { xLabel, yLabel, log, heights } = view();
    const shaded = data.regimes.filter(regime => regime.kind !== "rest");
    const bands = shaded.map(regime => ({
      type: "rect", x0: regime.low, x1: regime.high, yref: "paper", y0: 0, y1: 1, layer: "below", line: { width: 0 },
      fillcolor: REGIME_COLOURS[regime.kind] + "18",
    }));
    legend.replaceChildren(...legendEntries(view(), shaded));
    return diagram.draw(diagramTraces(view()), {
      xaxis: axis(xLabel), yaxis: axis(yLabel, log ? { type: "log" } : heights ? { range: [...heights] } : {}), shapes: bands,
    });
  }

  function drawSolution() {
    const solution = data.solutions[chosen], a = first.selectedIndex, b = second.selectedIndex;
    const series = index => Float64Array.from(solution.course[index], value => value + solution.origin[index]);
    const line = { color: solution.isOrbit ? BLUE : solution.rest ? "black" : REGIME_COLOURS.irregular, width: 1.6 };
    summary.replaceChildren(element("b", {}, solution.words), ": " + solution.facts.join(", "));
    spectrumTitle.textContent = !solution.real.length ? "No spectrum: it was only simulated"
      : solution.isOrbit ? "Floquet multipliers" : "Eigenvalues";
    values.textContent = drawSpectrum(spectrum, solution).slice(0, 12).join(",  ");
    courseNote.textContent = solution.isOrbit ? "Two periods."
      : !solution.rest ? "Simulated from a state on the attractor."
      : solution.t.length ? `Simulated from the equilibrium after a nudge of ${data.nudge}.`
      : "A simulation from beside this equilibrium failed.";
    const twice = (values, shift) => solution.isOrbit ? [...values, ...values.map(value => value + shift)] : values;
    course.draw([{ x: twice(solution.t, solution.t.at(-1)), y: twice(series(a), 0), mode: "lines", line, name: "" }],
      { xaxis: axis(data.time), yaxis: axis(data.states[a].label) });
    const rest = solution.rest ? [{ x: [solution.rest[b]], y: [solution.rest[a]], mode: "markers", marker: { color: GREEN, size: 9 }, name: "equilibrium" }] : [];
    portrait.draw([{ x: series(b), y: series(a), mode: "lines+markers", marker: { opacity: 0 }, line, name: "" }, ...rest],  // markers give it a margin
      { xaxis: axis(data.states[b].label), yaxis: axis(data.states[a].label) });
  }

  diagram.painter = (pen, frame) => {
    paintLabels(pen, frame, view().marks);
    pen.strokeStyle = GREEN;
    pen.lineWidth = 2.5;
    for (const place of [...view().lines.flatMap(placesOnLine), ...placesOfDots(view())]) {
      if (place.solution !== chosen) continue;
      dot(pen, frame.x(place.x), frame.y(place.y), 7);
      pen.stroke();
    }
  };
  diagram.onHover((...place) => {
    const solution = data.solutions[solutionAt(view(), ...place)];
    return solution && [solution.words, ...solution.facts.slice(0, 8)];
  });
  diagram.onClick((...place) => choose(solutionAt(view(), ...place) ?? chosen));

  main.append(
    element("div", { className: "bar" }, heightLabel,
      element("button", { id: "previous", onclick: () => choose(chosen - 1) }, "Previous solution"),
      element("button", { id: "next", onclick: () => choose(chosen + 1) }, "Next solution"),
      element("span", { className: "hint" }, "Hover for values, click for a solution, drag to zoom, double-click to zoom out.")),
    element("div", { className: "beside" }, element("div", {}, legend, diagram.node),
      element("div", {}, pointsTable(data.points, choose), ...data.notes.map(note => element("p", { className: "hint" }, note)))),
    summary,
    element("div", { className: "columns" },
      element("div", {}, spectrumTitle, spectrum.node, values),
      element("div", {}, element("h2", {}, "Time course ", firstLabel), course.node, courseNote),
      element("div", {}, element("h2", {}, "Phase portrait ", secondLabel), portrait.node)));
  await drawDiagram();
  drawSolution();
}

// The page of a diagram: choose a solution, and see its spectrum, its time course and its phase portrait.

const REGIME_COLOURS = { oscillation: BLUE, bistable: ORANGE, irregular: "#CC79A7", unknown: "#888888" };
const NEAR_THE_CIRCLE = 0.05;  // a multiplier farther off does not confirm a point's name, and keeps its colour

function complexText(real, imag) {
  const short = value => {
    const rounded = Number(value.toPrecision(5)), size = Math.abs(rounded);
    return size >= 1e5 || (size && size < 1e-4) ? rounded.toExponential() : String(rounded);
  };
  return imag ? `${short(real)} ${imag < 0 ? "−" : "+"} ${short(Math.abs(imag))}i` : short(real);
}

const hasMultipliers = solution => solution.isOrbit || solution.isOfMap;

// Grey is for what lies on the boundary: an orbit's trivial multiplier, and what crosses at a bifurcation.
function spectrumColours(solution, sizes) {
  const beyond = sizes.map((size, i) => hasMultipliers(solution) ? (i || solution.isOfMap ? size - 1 : NaN) : solution.real[i]);
  const least = Math.min(...beyond.filter(Number.isFinite).map(Math.abs));
  const rounding = hasMultipliers(solution) ? 1e-9 : 1e-12 * Math.max(...sizes.filter(Number.isFinite));
  const isCrossing = solution.isCritical && (!hasMultipliers(solution) || least < NEAR_THE_CIRCLE);
  const margin = rounding + (isCrossing ? 2 * least : 0);
  return beyond.map(distance => distance > margin ? VERMILION : distance < -margin ? BLUE : "#777777");
}

function drawSpectrum(chart, solution, rate) {
  const words = Array.from(solution.real, (real, i) => complexText(real, solution.imag[i]));
  // A multiplier far outside the unit circle is drawn at the rim, in its own direction.
  const RIM = 2, sizes = Array.from(solution.real, (real, i) => Math.hypot(real, solution.imag[i]));
  const isFar = sizes.map(size => hasMultipliers(solution) && size > RIM);
  const placed = (values, turn) => Array.from(values, (value, i) =>
    isFar[i] ? RIM * turn(Math.atan2(solution.imag[i], solution.real[i])) : value);
  const unit = hasMultipliers(solution) ? "" : rate;
  chart.rows = () => Array.from(solution.real, (real, i) => [hasMultipliers(solution) ? "multiplier" : "eigenvalue", real, solution.imag[i]]);
  const line = { color: "#999", width: 1 };
  const boundary = hasMultipliers(solution)
    ? { type: "circle", x0: -1, x1: 1, y0: -1, y1: 1, line }
    : { type: "line", x0: 0, x1: 0, yref: "paper", y0: 0, y1: 1, line };
  chart.draw([{
    x: placed(solution.real, Math.cos), y: placed(solution.imag, Math.sin), mode: "markers", text: words,
    hovertemplate: "%{text}<extra></extra>",
    marker: { size: 9, color: spectrumColours(solution, sizes), symbol: isFar.map(is => is ? "diamond-open" : "circle") },
  }], {
    xaxis: axis("real part" + unit, { rangemode: "tozero" }),
    yaxis: axis("imaginary part" + unit, hasMultipliers(solution) ? { scaleanchor: "x", range: sizes.some(size => size > 1.1) ? [-2.2, 2.2] : [-1.2, 1.2] } : {}), shapes: [boundary],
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

// The heights of all that lies within a range of the parameter.
function heightsIn(view, [low, high]) {
  const heights = placesOfDots(view).filter(({ x }) => x >= low && x <= high).map(({ y }) => y);
  for (const { x, y } of view.lines) {
    for (let i = 1; i < x.length; i++) {
      const [left, right] = [Math.min(x[i - 1], x[i]), Math.max(x[i - 1], x[i])];
      if (left > high || right < low) continue;
      for (const end of [i - 1, i]) {
        const inside = Math.min(Math.max(x[end], low), high);
        heights.push(inside === x[end] ? y[end] : y[i - 1] + (y[i] - y[i - 1]) * (inside - x[i - 1]) / (x[i] - x[i - 1]));
      }
    }
  }
  const scaled = heights.map(height => view.log ? Math.log10(height) : height).filter(Number.isFinite);
  if (!scaled.length) return null;
  const bottom = scaled.reduce((a, b) => Math.min(a, b)), top = scaled.reduce((a, b) => Math.max(a, b));
  const room = 0.08 * (top - bottom || Math.abs(top) || 1);
  return [bottom - room, top + room];
}

// The regimes of a map, as a picture under its curves.
function regionsImage({ kinds, cells, columns, x, y }) {
  const rows = cells.length / columns, canvas = element("canvas", { width: columns, height: rows }), pen = canvas.getContext("2d");
  cells.forEach((kind, i) => {
    pen.fillStyle = kinds[kind].colour;
    pen.fillRect(i % columns, rows - 1 - Math.floor(i / columns), 1, 1);
  });
  return { source: canvas.toDataURL(), xref: "x", yref: "y", x: x[0], y: y[1], sizex: x[1] - x[0], sizey: y[1] - y[0], sizing: "stretch", layer: "below" };
}

function regionAt({ kinds, cells, columns, x, y }, value, height) {
  const across = (value - x[0]) / (x[1] - x[0]), up = (height - y[0]) / (y[1] - y[0]);
  if (!(across >= 0 && across < 1 && up >= 0 && up < 1)) return null;
  return kinds[cells[Math.floor(up * cells.length / columns) * columns + Math.floor(across * columns)]].words;
}

async function show(data, main) {
  const diagram = new Chart("diagram", 400), spectrum = new Chart("spectrum", 250);
  const course = new Chart("course", 250), portrait = new Chart("portrait", 250);
  const names = data.states.map(state => state.name);
  const [height, heightLabel] = chooser("height", "Vertical axis", data.views.map(view => view.name), () => drawDiagram(zoom()));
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

  const zoom = () => diagram.plot.layout.xaxis.autorange ? null : [...diagram.plot.layout.xaxis.range];

  // Move the view, at its present width, to a point that lies outside it.
  function reveal(number) {
    choose(number);
    const frame = diagram.frame(), places = placesOfDots(view()).filter(place => place.solution === number);
    const isSeen = ({ x, y }) => frame.x(x) >= frame.left && frame.x(x) <= frame.right && frame.y(y) >= frame.top && frame.y(y) <= frame.bottom;
    if (!places.length || places.some(isSeen)) return;
    const [low, high] = diagram.plot.layout.xaxis.range, half = (high - low) / 2;
    drawDiagram([places[0].x - half, places[0].x + half]);
  }

  function drawDiagram(range = null) {
    const { xLabel, yLabel, log, regions } = view();
    const heights = regions?.y ?? (range ? heightsIn(view(), range) : !log && view().heights);
    range ??= regions && [...regions.x];
    const shaded = data.regimes.filter(regime => regime.kind !== "rest");
    const bands = shaded.map(regime => ({
      type: "rect", x0: regime.low, x1: regime.high, yref: "paper", y0: 0, y1: 1, layer: "below", line: { width: 0 },
      fillcolor: REGIME_COLOURS[regime.kind] + "18",
    }));
    const kinds = new Set(shaded.map(regime => regime.kind));
    diagram.legend = [...diagramLegend(view()), ...Array.from(kinds, words => ({ words, colour: REGIME_COLOURS[words], shape: "band" })), ...regions?.kinds ?? []];
    legend.replaceChildren(...legendNodes(diagram.legend));
    return diagram.draw(diagramTraces(view()), {
      xaxis: axis(xLabel, range ? { range } : {}), shapes: bands, images: regions ? [regionsImage(regions)] : [],
      yaxis: axis(yLabel, { type: log ? "log" : "linear", ...(heights ? { range: [...heights] } : {}) }),
    });
  }

  function drawSolution() {
    const solution = data.solutions[chosen], a = first.selectedIndex, b = second.selectedIndex;
    const series = index => Float64Array.from(solution.course[index], value => value + solution.origin[index]);
    const line = { color: solution.isOrbit ? BLUE : solution.rest ? "black" : REGIME_COLOURS.irregular, width: 1.6 };
    summary.replaceChildren(element("b", {}, solution.words), ": " + solution.facts.join(", "));
    spectrumTitle.textContent = !solution.real.length ? "No spectrum is known"
      : solution.isOfMap ? "Multipliers" : solution.isOrbit ? "Floquet multipliers" : "Eigenvalues";
    values.textContent = drawSpectrum(spectrum, solution, data.rate).slice(0, 12).join(",  ");
    courseNote.textContent = solution.isOrbit ? "Two periods."
      : !solution.rest ? (solution.t.length ? "Simulated from a state on the attractor." : "No time course is known.")
      : solution.t.length ? `Simulated from the equilibrium after a nudge of ${data.nudge}.`
      : "There is no simulation from beside this equilibrium.";
    const twice = (values, shift) => solution.isOrbit ? [...values, ...values.map(value => value + shift)] : values;
    course.draw([{ x: twice(solution.t, solution.t.at(-1)), y: twice(series(a), 0), mode: "lines", line, name: literal(solution.words) }],
      { xaxis: axis(data.time), yaxis: axis(data.states[a].label) });
    const rest = solution.rest ? [{ x: [solution.rest[b]], y: [solution.rest[a]], mode: "markers", marker: { color: GREEN, size: 9 }, name: "equilibrium" }] : [];
    portrait.draw([{ x: series(b), y: series(a), mode: "lines+markers", marker: { opacity: 0 }, line, name: literal(solution.words) }, ...rest],  // markers give it a margin
      { xaxis: axis(data.states[b].label), yaxis: axis(data.states[a].label) });
  }

  diagram.painter = (pen, frame) => {
    paintLabels(pen, frame, view().marks);
    paintChoice(pen, frame, view(), chosen);
  };
  diagram.rows = () => solutionsAsRows(view());
  diagram.onHover((x, y, frame) => {
    const solution = data.solutions[solutionAt(view(), x, y, frame)];
    if (solution) return [solution.words, ...solution.facts.slice(0, 8)];
    const regime = view().regions && regionAt(view().regions, frame.valueAt(x), frame.heightAt(y));
    return regime && [regime];
  });
  diagram.onClick((...place) => choose(solutionAt(view(), ...place) ?? chosen));

  main.append(
    element("div", { className: "bar" }, heightLabel,
      element("button", { id: "previous", onclick: () => choose(chosen - 1) }, "Previous solution"),
      element("button", { id: "next", onclick: () => choose(chosen + 1) }, "Next solution"),
      element("span", { className: "hint" }, IS_TOUCH ? "Tap for a solution. To zoom, choose the magnifier and drag."
        : "Hover for values, click for a solution, drag to zoom, double-click to zoom out.")),
    element("div", { className: "beside" }, element("div", {}, legend, diagram.node),
      element("div", {}, pointsTable(data.points, reveal), ...data.notes.map(note => element("p", { className: "hint" }, note)))),
    summary,
    element("div", { className: "columns" },
      element("div", {}, spectrumTitle, spectrum.node, values),
      element("div", {}, element("h2", {}, "Time course ", firstLabel), course.node, courseNote),
      element("div", {}, element("h2", {}, "Phase portrait ", secondLabel), portrait.node)));
  await drawDiagram();
  diagram.plot.on("plotly_doubleclick", () => setTimeout(() => drawDiagram()));
  drawSolution();
}

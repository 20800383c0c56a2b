// The page of a network's diagram: choose a state for its values, or a simulation for its raster.

async function show(data, main) {
  const diagram = new Chart("diagram", 360), raster = new Chart("raster", 240);
  const [height, heightLabel] = chooser("height", "Vertical axis", data.views.map(view => view.name), drawDiagram);
  const legend = element("div", { id: "legend", className: "bar" }), summary = element("p", { id: "summary", ariaLive: "polite" });
  const rasterTitle = element("h2", { id: "raster-title" }), view = () => data.views[height.selectedIndex];
  let chosen = Math.max(0, data.solutions.findIndex(solution => solution.spikes));

  function drawDiagram() {
    diagram.legend = diagramLegend(view());
    legend.replaceChildren(...legendNodes(diagram.legend));
    const range = [...(diagram.plot.layout?.xaxis.range ?? data.span)];
    return diagram.draw(diagramTraces(view()), { xaxis: axis(data.parameter, { range }), yaxis: axis(view().name, { rangemode: "tozero" }) });
  }

  // Each population has its own band of rows.
  function drawRaster({ spikes, facts }) {
    let first = 0;
    const middles = [], traces = spikes.map(({ name, t, cell }) => {
      const rows = cell.reduce((a, b) => Math.max(a, b), 0) + 1, y = Array.from(cell, number => first + number);
      middles.push(first + rows / 2);
      first += rows + 2;
      const { colour } = data.colours.find(entry => entry.name === name);
      return { x: t, y, name: literal(name), mode: "markers", hoverinfo: "x+name", marker: { symbol: "line-ns-open", size: 4, color: colour } };
    });
    rasterTitle.textContent = `The end of the simulation at ${facts[0]}, in a few cells` + (traces.some(({ x }) => x.length) ? "" : ": no spikes");
    raster.rows = () => spikes.flatMap(({ name, t, cell }) => Array.from(t, (time, i) => [name, time, cell[i]]));
    return raster.draw(traces, { xaxis: axis("time (ms)"), yaxis: axis("cell", { tickvals: middles, ticktext: traces.map(trace => trace.name) }) });
  }

  function choose(number) {
    const solution = data.solutions[chosen = number];
    if (!solution) return;
    summary.replaceChildren(element("b", {}, solution.words), `: ${solution.facts.join(", ")}. ${solution.doubt ?? ""}`);
    diagram.paint();
    return solution.spikes && drawRaster(solution);
  }

  diagram.painter = (pen, frame) => {
    paintLabels(pen, frame, view().marks);
    paintChoice(pen, frame, view(), chosen);
  };
  diagram.rows = () => solutionsAsRows(view());
  diagram.onHover((...place) => {
    const solution = data.solutions[solutionAt(view(), ...place)];
    return solution && [solution.words, ...solution.facts.slice(0, 8)];
  });
  diagram.onClick((...place) => choose(solutionAt(view(), ...place) ?? chosen));
  main.append(
    element("div", { className: "bar" }, heightLabel, element("span", { className: "hint" }, "Click a ring for that simulation's raster, or a line for its state.")),
    legend, diagram.node, summary,
    ...(data.solutions.some(solution => solution.spikes) ? [rasterTitle, raster.node] : []),
    ...data.notes.map(note => element("p", { className: "hint" }, note)));
  await drawDiagram();
  await choose(chosen);
}

// The page of a network run. It builds on dynalyze/explorer/charts.js.

// Turn each trace's stored changes into at(cell, frame).
function restoreTraces(data) {
  const frames = data.times.length;
  for (const trace of data.populations.flatMap(p => p.runs).flatMap(run => Object.values(run.traces))) {
    const levels = trace.changes;
    for (let i = 0; i < levels.length; i++) if (i % frames) levels[i] += levels[i - 1];
    trace.at = (cell, frame) => trace.low[cell] + trace.step[cell] * levels[cell * frames + frame];
  }
}

// The heights of a diagram's lines and of the cells, within a range of the input.
function heightsWithin(population, [low, high]) {
  let [bottom, top] = population.voltages;
  for (const { x, y } of population.view.lines) {
    y.forEach((height, i) => {
      if (x[i] >= low && x[i] <= high) top = Math.max(top, height);
    });
  }
  return [bottom - 0.08 * (top - bottom), top + 0.1 * (top - bottom)];
}

// Spikes are painted once for each view, and copied for each frame.
function rasterPainter(data, rows, run, cursor) {
  const sheet = element("canvas");
  let painted = "";
  function paintSpikes(ink, frame) {
    const tall = Math.max(0.8, Math.abs(frame.y(1) - frame.y(0)) * 0.9);
    rows.forEach(({ population, cell }, row) => {
      ink.fillStyle = data.populations.indexOf(population) % 2 ? "#444" : data.runs[run].colour;
      ink.beginPath();
      for (const time of population.runs[run].spikes[cell]) ink.rect(frame.x(time) - 0.4, frame.y(row) - tall / 2, 0.8, tall);
      ink.fill();
    });
  }
  return (pen, frame) => {
    if (pen.isVector) return paintSpikes(pen, frame);
    const view = [pen.canvas.width, frame.valueAt(0), frame.valueAt(1), frame.heightAt(0), frame.heightAt(1)].join();
    if (view !== painted) {
      painted = view;
      [sheet.width, sheet.height] = [pen.canvas.width, pen.canvas.height];
      sheet.getContext("2d").setTransform(pen.getTransform());
      paintSpikes(sheet.getContext("2d"), frame);
    }
    pen.drawImage(sheet, 0, 0, sheet.width / window.devicePixelRatio, sheet.height / window.devicePixelRatio);
    cursor(pen, frame, true);
  };
}

async function show(data, main) {
  restoreTraces(data);
  const { populations, runs, times } = data;
  const rows = populations.flatMap(population => population.cells.map((number, cell) => ({ population, cell, number })));
  const slider = element("input", { id: "time", type: "range", min: 0, max: times.length - 1, value: 0, ariaLabel: "Time", oninput: moved });
  const play = element("button", { id: "play", onclick: togglePlay }, "Play"), clock = element("output", { id: "clock" });
  const [speed, speedLabel] = chooser("speed", "Speed", ["1/100", "1/20", "1/5", "real time"], null, 1);
  const [choice, choiceLabel] = chooser("cell", "Cell", rows.map(row => `${row.population.name} ${row.number}`), drawCurrents);
  const whole = element("input", { id: "whole", type: "checkbox", onchange: drawDiagrams });
  const readout = element("p", { id: "readout" }), currentsTitle = element("h2", { id: "currents-title" });
  const key = runs.map(({ name, colour }) => ({ words: name, colour, shape: "disc" }));
  const now = () => slider.valueAsNumber, chosen = () => rows[choice.selectedIndex];

  const diagrams = populations.map((_, i) => new Chart(`diagram-${i}`, 330));
  const rasters = runs.map((_, i) => new Chart(`raster-${i}`, 170));
  const drive = runs.some(run => run.drive) ? new Chart("drive", 140) : null;
  const currents = ["epsc", "ipsc"].filter(name => populations.some(p => p.runs.some(run => run.traces[name])))
    .map(name => Object.assign(new Chart(name, 160), { name }));
  const timed = [...(drive ? [drive] : []), ...rasters, ...currents];
  let span = [...data.span];
  const timeAxis = () => axis("time (ms)", { range: [...span] });

  function moved() {
    const { population, cell, number } = chosen();
    clock.value = `${Number(times[now()].toPrecision(7))} ms`;
    const parts = runs.map((run, r) => run.name + ": " + [["i_assemble", "input"], ["v", "voltage"], ["epsc", "EPSC"], ["ipsc", "IPSC"]]
      .filter(([name]) => population.runs[r].traces[name])
      .map(([name, words]) => {
        const trace = population.runs[r].traces[name], digits = Math.ceil(-Math.log10(trace.step[cell] || 1e-3));
        const unit = name === "v" ? population.voltageUnit : population.unit;
        return `${words} ${trace.at(cell, now()).toFixed(Math.min(Math.max(digits, 0), 20)).replace(/^-(?=[0.]+$)/, "")} ${unit}`.trim();
      }).join(", "));
    readout.replaceChildren(element("b", {}, `${population.name} ${number}`), " at " + clock.value + ". " + parts.join("; "));
    for (const chart of [...diagrams, ...timed]) chart.paint();
  }

  function seek(time) {
    const after = times.findIndex(start => start > time);
    slider.value = after < 0 ? times.length - 1 : Math.max(after - 1, 0);
    moved();
  }

  let playing = null;
  function togglePlay() {
    play.textContent = playing ? "Play" : "Pause";
    if (playing) return void (playing = cancelAnimationFrame(playing));
    if (now() === times.length - 1) slider.value = 0;
    let time = times[now()], frame = now(), before = null;
    const tick = stamp => {
      if (frame !== now()) time = times[now()];  // the slider was moved meanwhile
      time += Math.min(stamp - (before ?? stamp), 200) * [0.01, 0.05, 0.2, 1][speed.selectedIndex];
      seek(time);
      [before, frame] = [stamp, now()];
      if (frame === times.length - 1) togglePlay();
      else playing = requestAnimationFrame(tick);
    };
    playing = requestAnimationFrame(tick);
  }

  function cursor(pen, frame, hasRows = false) {
    if (pen.isVector) return;
    pen.fillStyle = VERMILION;
    pen.fillRect(frame.x(times[now()]) - 0.75, frame.top, 1.5, frame.bottom - frame.top);
    if (hasRows) pen.fillRect(frame.left, frame.y(choice.selectedIndex) - 0.5, frame.right - frame.left, 1);
  }

  const place = (frame, { traces }, cell, at = now()) => [frame.x(traces.i_assemble.at(cell, at)), frame.y(traces.v.at(cell, at))];

  function paintCells(population, pen, frame) {
    paintLabels(pen, frame, population.view.marks);
    population.runs.forEach((activity, r) => {
      pen.fillStyle = runs[r].colour + "B0";
      population.cells.forEach((_, cell) => {
        dot(pen, ...place(frame, activity, cell), 3);
        pen.fill();
      });
    });
    if (chosen().population !== population) return;
    population.runs.forEach((activity, r) => {
      pen.beginPath();
      for (let at = Math.max(0, now() - 20); at <= now(); at++) pen.lineTo(...place(frame, activity, chosen().cell, at));
      [pen.strokeStyle, pen.lineWidth, pen.fillStyle] = [runs[r].colour, 1, runs[r].colour];
      pen.stroke();
      dot(pen, ...place(frame, activity, chosen().cell), 5.5);
      [pen.strokeStyle, pen.lineWidth] = ["black", 1.5];
      pen.fill();
      pen.stroke();
    });
  }

  function drawDiagrams() {
    return Promise.all(populations.map((population, i) => diagrams[i].draw(diagramTraces(population.view), {
      xaxis: axis(population.view.xLabel, whole.checked ? {} : { range: [...population.inputs] }),
      yaxis: axis(population.view.yLabel, whole.checked ? {} : { range: heightsWithin(population, population.inputs) }),
    })));
  }

  const line = (r, x, y) => ({ x, y, mode: "lines", name: literal(runs[r].name), line: { color: runs[r].colour, width: 1.2 } });

  async function drawCurrents() {
    const { population, cell, number } = chosen();
    currentsTitle.textContent = `Synaptic currents of cell ${population.name} ${number}`;
    await Promise.all(currents.map(chart => chart.draw(
      population.runs.flatMap(({ traces }, r) =>
        traces[chart.name] ? [line(r, times, times.map((_, at) => traces[chart.name].at(cell, at)))] : []),
      { xaxis: timeAxis(), yaxis: axis(chart.name.toUpperCase() + (population.unit ? ` (${population.unit})` : ""), { fixedrange: true }) })));
    moved();
  }

  function pick(row) {
    choice.selectedIndex = Math.min(Math.max(row, 0), rows.length - 1);
    drawCurrents();
  }

  populations.forEach((population, i) => {
    diagrams[i].painter = (pen, frame) => paintCells(population, pen, frame);
    diagrams[i].legend = [...diagramLegend(population.view), ...key];
    diagrams[i].rows = () => [
      ...tracesAsRows(diagramTraces({ ...population.view, spots: [] })), ...dotsAsRows(population.view),
      ...population.runs.flatMap(({ traces }, r) => population.cells.map((number, cell) =>
        [`${runs[r].name}, cell ${number} at ${clock.value}`, traces.i_assemble.at(cell, now()), traces.v.at(cell, now())])),
    ];
    diagrams[i].onClick((x, y, frame) => {
      const gaps = rows.map(row => row.population !== population ? Infinity : Math.min(...population.runs.map(activity => {
        const [left, top] = place(frame, activity, row.cell);
        return Math.hypot(left - x, top - y);
      })));
      if (Math.min(...gaps) < 20) pick(gaps.indexOf(Math.min(...gaps)));
    });
  });
  for (const chart of timed) {
    const run = rasters.indexOf(chart);
    if (run < 0) chart.legend = key;
    else chart.rows = () => rows.flatMap(({ population, cell, number }) =>
      Array.from(population.runs[run].spikes[cell], time => [population.name, Number(time.toPrecision(8)), number]));
    chart.painter = run < 0 ? cursor : rasterPainter(data, rows, run, cursor);
    chart.onClick((x, y, frame) => {
      seek(frame.valueAt(x));
      if (run >= 0) pick(Math.round(frame.heightAt(y)));
    });
  }

  const rates = r => populations.map(p => `${p.name} ${p.runs[r].rate.toFixed(1)} Hz`).join(", ");
  main.append(
    element("div", { className: "bar fixed" }, play, slider, clock, speedLabel, choiceLabel, ...legendNodes(key), readout),
    element("div", { className: "columns" },
      element("div", {},
        ...populations.flatMap((p, i) => [element("h2", {}, `${p.name}: ${p.model}`), diagrams[i].node]),
        element("label", {}, whole, " Show the whole diagrams")),
      element("div", {},
        ...(drive ? [element("h2", {}, data.driveTitle), drive.node] : []),
        ...runs.flatMap((run, r) => [element("h2", {}, run.name + " ", element("span", { className: "hint" }, rates(r))), rasters[r].node]),
        ...(currents.length ? [currentsTitle] : []), ...currents.map(chart => chart.node))),
    element("p", { className: "hint" },
      "Each dot is a cell, at its whole input and its voltage, both averaged over a frame. Black lines are equilibria, and blue " +
      "lines the extremes of orbits: solid if stable, dashed if not. Click a dot or the raster to choose a cell, and drag to zoom."),
    ...data.notes.map(note => element("p", { className: "hint" }, note)));

  const middles = populations.map(p => rows.findIndex(row => row.population === p) + (p.cells.length - 1) / 2);
  await Promise.all([
    drawDiagrams(),
    drive?.draw(runs.flatMap((run, r) => run.drive ? [line(r, run.drive.t, run.drive.level)] : []),
      { xaxis: timeAxis(), yaxis: axis("level", { fixedrange: true }) }),
    ...rasters.map(chart => chart.draw([{ x: [...data.span], y: [0, 0], mode: "none", hoverinfo: "skip" }], {
      xaxis: timeAxis(),
      yaxis: axis("cell", { range: [-1, rows.length], fixedrange: true, tickvals: middles, ticktext: populations.map(p => literal(p.name)) }),
    })),
  ]);
  await drawCurrents();
  // All the charts against time zoom together.
  for (const chart of timed) {
    chart.plot.on("plotly_relayout", change => {
      if (!("xaxis.range[0]" in change || change["xaxis.autorange"])) return;
      span = change["xaxis.autorange"] ? [...data.span] : [...chart.plot.layout.xaxis.range];
      for (const other of timed) Plotly.relayout(other.plot, { "xaxis.range": [...span] });
    });
    chart.plot.on("plotly_doubleclick", () => {
      span = [...data.span];
      for (const other of timed) Plotly.relayout(other.plot, { "xaxis.range": [...span] });
    });
  }
}

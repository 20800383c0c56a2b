// What every page shares. Text from a model reaches the page only through element(), literal() or a canvas.

const BLUE = "#0072B2", VERMILION = "#D55E00", GREEN = "#009E73", ORANGE = "#E69F00";
const MARGIN = { l: 62, r: 14, t: 10, b: 42, autoexpand: false };
const DOUBLE_CLICK = 350;  // ms between the two presses
const IS_TOUCH = matchMedia("(pointer: coarse)").matches;  // a swipe then scrolls, until a tool is chosen
const PRINTED_WIDTH = 690;  // pixels that fit on A4 and on letter paper

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// Plotly reads some tags and entities in its labels.
const literal = text => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const plain = text => text.replaceAll("&gt;", ">").replaceAll("&lt;", "<").replaceAll("&amp;", "&");

function chooser(id, label, options, changed, selected = 0) {
  const select = element("select", { id, onchange: changed }, ...options.map(text => element("option", {}, text)));
  select.selectedIndex = selected;
  return [select, element("label", {}, label + " ", select)];
}

const axis = (title, more = {}) => ({
  title: { text: literal(title), standoff: 6 }, zeroline: false, showgrid: false, showline: true,
  ticks: "outside", exponentformat: "e", minexponent: 5, ...more,
});

// A Plotly chart under a canvas. What moves, or has very many points, is painted on the canvas.
class Chart {
  constructor(id, height) {
    this.plot = element("div", { id });
    this.plot.style.height = height + "px";
    this.canvas = element("canvas");
    const buttons = ["png", "svg", "csv"].map(format => element("button",
      { onclick: () => saveChart(this, format), title: `Save this chart as ${format.toUpperCase()}` }, format.toUpperCase()));
    this.node = element("div", { className: "chart" }, this.plot, this.canvas, element("div", { className: "save" }, ...buttons));
    this.painter = null;
    this.legend = [];  // entries, for a saved picture
    this.rows = null;  // gives the rows of a saved table, where they are not those of the traces
  }

  async draw(traces, layout) {
    const isNew = !this.plot.on;
    await Plotly.react(this.plot, traces,
      { margin: MARGIN, font: { size: 12 }, showlegend: false, hovermode: "closest", dragmode: IS_TOUCH ? false : "zoom", ...layout },
      { responsive: true, doubleClickDelay: DOUBLE_CLICK, displaylogo: false, showTips: false, modeBarButtons: [["zoom2d", "pan2d", "autoScale2d"]] });
    if (isNew) for (const event of ["plotly_afterplot", "plotly_relayout"]) this.plot.on(event, () => this.paint());
    this.paint();
  }

  // The plotting area, and the maps between values and pixels.
  frame() {
    const { xaxis, yaxis, margin } = this.plot.layout;
    const left = margin.l, right = this.plot.clientWidth - margin.r;
    const top = margin.t, bottom = this.plot.clientHeight - margin.b;
    const [x0, x1] = xaxis.range, [y0, y1] = yaxis.range;
    return {
      left, right, top, bottom,
      x: value => left + (right - left) * (value - x0) / (x1 - x0),
      y: value => bottom + (top - bottom) * ((yaxis.type === "log" ? Math.log10(value) : value) - y0) / (y1 - y0),
      valueAt: pixel => x0 + (x1 - x0) * (pixel - left) / (right - left),
      heightAt: pixel => y0 + (y1 - y0) * (pixel - bottom) / (top - bottom),
    };
  }

  paint() {
    if (!this.painter || !this.plot.layout?.xaxis.range) return;
    const ratio = window.devicePixelRatio, frame = this.frame(), pen = this.canvas.getContext("2d");
    this.canvas.width = this.plot.clientWidth * ratio;
    this.canvas.height = this.plot.clientHeight * ratio;
    Object.assign(this.canvas.style, { width: this.plot.clientWidth + "px", height: this.plot.clientHeight + "px" });
    pen.scale(ratio, ratio);
    pen.rect(frame.left, frame.top, frame.right - frame.left, frame.bottom - frame.top);
    pen.clip();
    this.painter(pen, frame);
  }

  // The place of a pointer's event, if it is in the plotting area.
  placeOf(event) {
    const box = this.plot.getBoundingClientRect(), frame = this.frame();
    const x = event.clientX - box.left, y = event.clientY - box.top;
    const isInside = x >= frame.left && x <= frame.right && y >= frame.top && y <= frame.bottom;
    return isInside && !event.target.closest?.(".modebar, .save") ? [x, y, frame] : null;
  }

  // Hear of one press and release at one place. A drag is Plotly's zoom, and a double click its zoom out.
  onClick(listener) {
    let waiting = null, before = null;
    const isNear = (a, b) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY) < 5;
    this.node.addEventListener("pointerdown", down => {
      const place = this.placeOf(down);
      const isSecond = before && down.timeStamp - before.timeStamp < DOUBLE_CLICK && isNear(down, before);
      before = down;
      clearTimeout(waiting);
      window.addEventListener("pointerup", up => {
        const rest = DOUBLE_CLICK - (up.timeStamp - down.timeStamp);
        if (place && !isSecond && isNear(up, down)) waiting = setTimeout(() => listener(...place), rest);
      }, { once: true });
    });
  }

  // `describe(x, y, frame)` gives the lines of a tip, or nothing.
  onHover(describe) {
    const tip = element("div", { className: "tip", hidden: true });
    this.node.append(tip);
    this.node.addEventListener("pointerleave", () => tip.hidden = true);
    this.node.addEventListener("pointermove", event => {
      const place = !event.buttons && this.placeOf(event), lines = place && describe(...place);
      if (tip.hidden = !lines) return;
      const [x, y, frame] = place;
      tip.replaceChildren(element("b", {}, lines[0]), ...lines.slice(1).map(line => element("div", {}, line)));
      tip.style.left = (x + 14 + tip.offsetWidth < frame.right ? x + 14 : Math.max(0, x - 14 - tip.offsetWidth)) + "px";
      tip.style.top = Math.min(y + 14, frame.bottom - tip.offsetHeight) + "px";
    });
  }
}

// Charts are drawn for the screen's width, so a printed page keeps that layout and shrinks it as a whole.
window.addEventListener("beforeprint", () => {
  const width = document.querySelector("main").clientWidth;
  document.body.style.setProperty("--screen-width", width + "px");
  document.body.style.setProperty("--print-zoom", Math.min(1, PRINTED_WIDTH / width));
});

function dot(pen, x, y, radius) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
}

// In the page's own text, which wraps at any width.
const legendNodes = entries => entries.map(entry => element("span", { className: "key" }, swatch(entry), entry.words));

function diagramLegend(view) {
  const entries = [
    ...view.lines.filter(line => !line.brief).map(({ words, colour, dash }) => ({ words, colour, shape: dash })),
    ...view.spots.map(({ words, colour }) => ({ words, colour, shape: "ring" })),
  ];
  return [...new Map(entries.map(entry => [entry.words, entry])).values()];
}

const dotsAsRows = view => [...view.marks, ...view.spots].flatMap(({ words, x, heights }) => heights.map(y => [words, x, y]));

// The lines and special points of a diagram, as Plotly's traces.
function diagramTraces(view) {
  const traces = view.lines.map(line => {
    return {
      x: line.x, y: line.y, mode: "lines", hoverinfo: "skip", name: literal(line.words),
      line: { color: line.colour, dash: { dash: "6px,4px" }[line.dash] ?? line.dash, width: line.dash === "solid" ? 2 : 1.4 },
    };
  });
  for (const words of new Set(view.spots.map(spot => spot.words))) {
    const spots = view.spots.filter(spot => spot.words === words);
    traces.push({
      x: spots.flatMap(spot => spot.heights.map(() => spot.x)), y: spots.flatMap(spot => spot.heights), name: literal(words),
      mode: "markers", marker: { color: spots[0].colour, size: 6, symbol: "circle-open" }, hoverinfo: "skip",
    });
  }
  traces.push({
    x: view.marks.flatMap(mark => mark.heights.map(() => mark.x)), y: view.marks.flatMap(mark => mark.heights),
    mode: "markers", hoverinfo: "skip",
    marker: { color: VERMILION, opacity: 1, line: { width: 0 }, size: view.marks.flatMap(mark => mark.heights.map(() => mark.isKey ? 7 : 4)) },
  });
  return traces;
}

// Only the key points are labelled. Each label takes the first free corner of its point. One that finds none appears on zooming in.
function paintLabels(pen, frame, marks) {
  const taken = [];
  pen.font = "12px system-ui, sans-serif";
  pen.fillStyle = "#222";
  pen.strokeStyle = "white";
  pen.lineWidth = 3;
  for (const mark of marks.filter(mark => mark.isKey)) {
    const x = frame.x(mark.x), y = frame.y(mark.heights[0]), width = pen.measureText(mark.words).width;
    const corners = [[x + 7, y - 19], [x - 7 - width, y - 19], [x + 7, y + 5], [x - 7 - width, y + 5]];
    const free = corners.find(([left, top]) =>
      left > frame.left && left + width < frame.right && top > frame.top && top + 14 < frame.bottom &&
      taken.every(([l, t, w]) => left > l + w + 3 || l > left + width + 3 || Math.abs(top - t) > 14));
    if (!free) continue;
    taken.push([...free, width]);
    pen.strokeText(mark.words, free[0], free[1] + 11);
    pen.fillText(mark.words, free[0], free[1] + 11);
  }
}

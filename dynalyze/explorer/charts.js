// What every page shares. Text from a model reaches the page only through element(), literal() or a canvas.

const BLUE = "#0072B2", VERMILION = "#D55E00", GREEN = "#009E73", ORANGE = "#E69F00";
const MARGIN = { l: 62, r: 14, t: 10, b: 42, autoexpand: false };

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// Plotly reads some tags and entities in its labels.
const literal = text => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function chooser(id, label, options, changed, selected = 0) {
  const select = element("select", { id, onchange: changed }, ...options.map(text => element("option", {}, text)));
  select.selectedIndex = selected;
  return [select, element("label", {}, label + " ", select)];
}

const axis = (title, more = {}) => ({
  title: { text: literal(title), standoff: 6 }, zeroline: false, showgrid: false, showline: true,
  ticks: "outside", exponentformat: "e", ...more,
});

// A Plotly chart under a canvas. What moves, or has very many points, is painted on the canvas.
class Chart {
  constructor(id, height) {
    this.plot = element("div", { id });
    this.plot.style.height = height + "px";
    this.canvas = element("canvas");
    this.node = element("div", { className: "chart" }, this.plot, this.canvas);
    this.painter = null;
  }

  async draw(traces, layout) {
    const isNew = !this.plot.on;
    await Plotly.react(this.plot, traces,
      { margin: MARGIN, font: { size: 12 }, showlegend: false, hovermode: "closest", ...layout },
      { responsive: true, displaylogo: false, showTips: false, modeBarButtons: [["zoom2d", "pan2d", "autoScale2d"]] });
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
    pen.scale(ratio, ratio);
    pen.rect(frame.left, frame.top, frame.right - frame.left, frame.bottom - frame.top);
    pen.clip();
    this.painter(pen, frame);
  }

  // Hear of a press and release at one place; a drag is Plotly's zoom.
  onClick(listener) {
    this.node.addEventListener("pointerdown", down => {
      window.addEventListener("pointerup", up => {
        const box = this.plot.getBoundingClientRect(), frame = this.frame();
        const x = up.clientX - box.left, y = up.clientY - box.top;
        const isInside = x >= frame.left && x <= frame.right && y >= frame.top && y <= frame.bottom;
        const isStill = Math.hypot(up.clientX - down.clientX, up.clientY - down.clientY) < 5;
        if (isInside && isStill && !down.target.closest(".modebar, .legend")) listener(x, y, frame);
      }, { once: true });
    });
  }
}

function dot(pen, x, y, radius) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
}

// The lines and special points of a diagram, as Plotly's traces.
function diagramTraces(view) {
  const explained = new Set();
  const traces = view.lines.map(line => {
    const showlegend = !line.brief && !explained.has(line.words);
    if (showlegend) explained.add(line.words);
    return {
      x: line.x, y: line.y, mode: "lines", hoverinfo: "skip", name: literal(line.words), showlegend,
      line: { color: line.colour, dash: { dash: "6px,4px" }[line.dash] ?? line.dash, width: line.dash === "solid" ? 2 : 1.4 },
    };
  });
  traces.push({
    x: view.marks.flatMap(mark => mark.heights.map(() => mark.x)), y: view.marks.flatMap(mark => mark.heights),
    mode: "markers", marker: { color: VERMILION, size: 7 }, hoverinfo: "skip", showlegend: false,
  });
  return traces;
}

// Each label takes the first free corner of its point. One that finds none appears on zooming in.
function paintLabels(pen, frame, marks) {
  const taken = [];
  pen.font = "12px system-ui, sans-serif";
  pen.fillStyle = "#222";
  pen.strokeStyle = "white";
  pen.lineWidth = 3;
  for (const mark of marks) {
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

// A chart as a file: SVG and PNG with all that is painted over it, and its numbers as CSV.

function svgNode(tag, attributes = {}, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// As much of a canvas's pen as the painters use, which draws into SVG.
class SvgPen {
  node = svgNode("g");
  isVector = true;
  #path = [];
  #ruler = element("canvas").getContext("2d");

  beginPath() { this.#path = []; }
  lineTo(x, y) { this.#path.push(`${this.#path.length ? "L" : "M"}${x.toFixed(2)} ${y.toFixed(2)}`); }
  arc(x, y, r) { this.#path.push(`M${(x - r).toFixed(2)} ${y.toFixed(2)}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`); }
  rect(x, y, width, height) { this.#path.push(`M${x.toFixed(2)} ${y.toFixed(2)}h${width.toFixed(2)}v${height.toFixed(2)}h${-width.toFixed(2)}z`); }
  fill() { this.node.append(svgNode("path", { d: this.#path.join(""), ...paintAs("fill", this.fillStyle) })); }
  stroke() { this.node.append(svgNode("path", { d: this.#path.join(""), fill: "none", stroke: this.strokeStyle, "stroke-width": this.lineWidth })); }
  fillRect(...box) { this.beginPath(); this.rect(...box); this.fill(); }
  fillText(text, x, y) { this.node.append(svgNode("text", { x, y, fill: this.fillStyle, "font-size": 12, "font-family": "sans-serif" }, text)); }
  strokeText() {}  // the halo would double each label in an editor
  measureText(text) { this.#ruler.font = "12px sans-serif"; return this.#ruler.measureText(text); }
}

// Some editors do not read a colour that has its opacity in its last two digits.
const paintAs = (name, colour) => /^#.{8}$/.test(colour)
  ? { [name]: colour.slice(0, 7), [name + "-opacity"]: (parseInt(colour.slice(7), 16) / 255).toFixed(2) } : { [name]: colour };

// An entry of a legend is { words, colour, shape }. The shape is solid, dash, dot, ring, disc, band or area.
function swatch({ colour, shape }) {
  const mark = shape === "band" || shape === "area"
    ? svgNode("rect", { x: 6, y: 1, width: 14, height: 10, ...paintAs("fill", shape === "band" ? colour + "30" : colour) })
    : shape === "ring" || shape === "disc" ? svgNode("circle", { cx: 16, cy: 6, r: 3.5, stroke: colour, fill: shape === "ring" ? "none" : colour })
    : svgNode("path", { d: "M0 6h22", stroke: colour, "stroke-width": 2, "stroke-dasharray": { dash: "6 4", dot: "2 2" }[shape] ?? "none" });
  return svgNode("svg", { width: 24, height: 12 }, mark);
}

async function chartAsSvg(chart) {
  const width = chart.plot.clientWidth, frame = chart.frame(), over = new SvgPen(), below = new SvgPen();
  let height = chart.plot.clientHeight;
  const address = await Plotly.toImage(chart.plot, { format: "svg", width, height });
  const drawn = new DOMParser().parseFromString(decodeURIComponent(address.slice(address.indexOf(",") + 1)), "image/svg+xml");
  chart.painter?.(over, frame);
  over.node.setAttribute("clip-path", "url(#plotting-area)");
  const area = svgNode("rect", { x: frame.left, y: frame.top, width: frame.right - frame.left, height: frame.bottom - frame.top });
  let left = width;
  below.fillStyle = "#222";
  for (const entry of chart.legend) {
    const length = 40 + below.measureText(entry.words).width;
    if (left + length > width) [left, height] = [10, height + 18];
    below.node.append(svgNode("g", { transform: `translate(${left} ${height - 16})` }, ...swatch(entry).children));
    below.fillText(entry.words, left + 27, height - 6);
    left += length;
  }
  return svgNode("svg", { width, height, viewBox: `0 0 ${width} ${height}` },
    svgNode("rect", { width, height, fill: "white" }), ...drawn.documentElement.children,
    svgNode("clipPath", { id: "plotting-area" }, area), over.node, below.node);
}

async function svgAsPng(text, scale = 3) {
  const image = element("img", { src: "data:image/svg+xml," + encodeURIComponent(text) });
  await image.decode();
  const canvas = element("canvas", { width: scale * image.width, height: scale * image.height });
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  return new Promise(done => canvas.toBlob(done));
}

// Text is quoted, and kept from being read as a spreadsheet's formula.
function csvCell(cell) {
  if (typeof cell !== "string") return Number.isNaN(cell) ? "" : String(cell);
  return `"${cell.replace(/^\s*[=+\-@]/, "'$&").replaceAll('"', '""')}"`;
}

const tracesAsRows = traces => traces.flatMap(({ name, x, y }) => name ? Array.from(x, (value, i) => [plain(name), value, y[i]]) : []);

function chartAsCsv(chart) {
  const headings = ["xaxis", "yaxis"].map(name => plain(chart.plot.layout[name].title.text));
  const rows = [["series", ...headings], ...(chart.rows?.() ?? tracesAsRows(chart.plot.data))];
  return "\ufeff" + rows.map(row => row.map(csvCell).join(",") + "\n").join("");  // the mark tells Excel of UTF-8
}

async function saveChart(chart, format) {
  const text = format === "csv" ? chartAsCsv(chart) : new XMLSerializer().serializeToString(await chartAsSvg(chart));
  const file = format === "png" ? await svgAsPng(text) : new Blob([text], { type: format === "csv" ? "text/csv" : "image/svg+xml" });
  const link = element("a", { href: URL.createObjectURL(file), download: `${chart.plot.id}.${format}` });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

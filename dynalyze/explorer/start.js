// Unpack Plotly and the data, then call the page's own show(data).

async function unpacked(id) {
  const text = atob(document.getElementById(id).textContent);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip")));
}

(async () => {
  const main = document.querySelector("main");
  document.head.append(element("script", {}, await (await unpacked("plotly")).text()));
  const numbers = await (await unpacked("numbers")).arrayBuffer();
  const types = { float64: Float64Array, float32: Float32Array, uint8: Uint8Array };
  const data = JSON.parse(await (await unpacked("record")).text(), (key, value) =>
    value?.array ? new types[value.array](numbers, value.start, value.size) : value);
  main.replaceChildren();
  await show(data, main);
  document.body.dataset.ready = "yes";
})();

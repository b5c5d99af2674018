"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const p = data.regions.length;
const decode = (text, Type) => new Type(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
const ends = (key) => [Math.floor(key / p), key % p];
const edgeName = (key) => ends(key).map((j) => data.regions[j]).join(" and ");
const positions = (keys) => new Map(Array.from(keys, (key, index) => [key, index]));
const count = (n) => n.toLocaleString("en");
const place = [];
data.order.forEach((region, position) => { place[region] = position; });
const moduleOf = (j) => data.modules[data.bounds.findIndex((bound) => bound > place[j]) - 1];

for (const test of data.tests) {
  test.keys = decode(test.keys, Uint32Array);
  test.looks = decode(test.looks, Uint8Array);
  test.numbers = decode(test.numbers, Float32Array);
  test.index = positions(test.keys);
}
let found = data.tests[0] ?? { count: 0, keys: new Uint32Array(), index: new Map() };
for (const chart of data.charts) {
  chart.index = positions(decode(chart.keys, Uint32Array));
  chart.limits = decode(chart.limits, Float32Array);
  chart.values = decode(chart.values, Int8Array);
}
let searched = new Set();

// Maps

function addMap(parent, cells) {
  const side = p * Math.max(1, Math.round(900 / p));
  const map = { ...addPanel(parent, side, side), cells };
  map.figure.className = "map";
  if (data.modules.length > 1) nameModules(map.figure);
  const regionsAt = ({ offsetX, offsetY }) => [offsetY, offsetX].map((offset) => (
    data.order[Math.max(0, Math.min(p - 1, Math.floor(offset / map.canvas.clientWidth * p)))]
  ));
  map.canvas.addEventListener("mousemove", (event) => {
    const names = regionsAt(event).map((j) => data.regions[j] + (moduleOf(j) ? ` (${moduleOf(j)})` : ""));
    byId("hover").textContent = map.canvas.title = names.join(" and ");
  });
  map.canvas.addEventListener("click", (event) => {
    const [j, k] = regionsAt(event);
    if (j !== k) openEdge(Math.min(j, k) * p + Math.max(j, k));
  });
  return map;
}

function nameModules(figure) {
  const column = add(figure, "div", { className: "modules" });
  let last = -1;
  data.modules.forEach((name, i) => {
    const middle = (data.bounds[i] + data.bounds[i + 1]) / 2 / p;
    if (middle - last < 0.045) return; // It would overlap the one above.
    add(column, "span", { textContent: name, title: name }).style.top = `${100 * middle}%`;
    last = middle;
  });
}

function drawMap({ pen, canvas, cells, bold }) {
  const side = canvas.width;
  const cell = side / p;
  const fill = (a, b, grow = 0) => pen.fillRect(place[a] * cell - grow, place[b] * cell - grow, cell + 2 * grow, cell + 2 * grow);
  const grow = bold?.() ? Math.max(0, 4 - cell / 2) : 0; // A few edges among many regions would be specks.
  pen.fillStyle = "#fff";
  pen.fillRect(0, 0, side, side);
  pen.fillStyle = "#ffeaa0";
  for (const j of searched) {
    pen.fillRect(place[j] * cell, 0, cell, side);
    pen.fillRect(0, place[j] * cell, side, cell);
  }
  pen.fillStyle = "#ccc";
  for (let j = 0; j < p; j++) fill(j, j);
  for (const [key, colour] of cells()) {
    const [j, k] = ends(key);
    pen.fillStyle = colour;
    fill(j, k, grow);
    fill(k, j, grow);
  }
  pen.fillStyle = "#888";
  for (const bound of data.bounds.slice(1, -1)) {
    pen.fillRect(bound * cell - 1, 0, 2, side);
    pen.fillRect(0, bound * cell - 1, side, 2);
  }
}

const percentZeros = (edges) => 100 * (1 - (p + 2 * edges) / (p * p));

function showNetworks(wanted) {
  for (const group of data.groups) {
    const edges = wanted ?? group.nEdges;
    group.shown = Math.min(edges, group.keys.length);
    const cut = group.shown < edges ? ` (the clearest ${count(group.shown)} drawn)` : "";
    group.map.caption.textContent = `${group.name}: ${count(edges)} edges, ${percentZeros(edges).toFixed(1)}% zeros${cut}`;
    drawMap(group.map);
  }
}

function showAsEstimated() {
  showNetworks();
  byId("sparsity").value = percentZeros(data.groups[0].nEdges);
  byId("level").textContent = "each group's own";
}

// One edge

function describe(key) {
  const index = found.index.get(key);
  if (index === undefined) return found.name && found.count === found.total ? `${found.others} in the ${found.name}.` : "";
  const look = found.key[found.looks[index]];
  const width = found.columns.length;
  const number = Object.fromEntries(found.columns.map((name, i) => [name, found.numbers[index * width + i]]));
  const size = (value) => short(value, 2 + (Math.abs(number.estimate) > 2 * (number.high - number.low)));
  const interval = Number.isFinite(number.low) ? ` (95% interval ${size(number.low)} to ${size(number.high)})` : "";
  const verdict = index < found.count ? (look.directed ? look.name : look.text) : "Not significant";
  const whose = look.directed ? ` (the lead of ${data.regions[ends(key)[0]]})` : "";
  return `${verdict}. ${look.unit}${whose}: ${size(number.estimate)}${interval}; q\u00a0=\u00a0${short(number.q)}, family-wise p\u00a0=\u00a0${short(number.fwe)}.`;
}

function showChart(chart, index, [first, second]) {
  const limit = chart.limits[index];
  const size = chart.values.length / chart.limits.length;
  const shares = Array.from(chart.values.subarray(index * size, (index + 1) * size), (v) => v / 127);
  const own = chart.names.map((_, i) => shares.slice(i * size / chart.names.length, (i + 1) * size / chart.names.length));
  if (chart.kind === "surface") {
    chart.names.forEach((name, i) => {
      const { figure, pen } = addPanel(byId("blocks"), 890, 830, `${chart.title}: ${name}`);
      drawSurface(pen, own[i], [chart.x[0], chart.x.at(-1)], ...[second, first].map((r) => `Time in ${r} (${data.unit})`));
      addColourBar(figure, limit, chart.measure);
    });
    return;
  }
  const n = chart.x.length;
  const lines = own.map((values, i) => {
    const scaled = values.map((share) => share * limit);
    const mean = scaled.slice(0, n);
    const [low, high] = [-1, 1].map((side) => mean.map((value, at) => value + side * (scaled[n + at] ?? 0)));
    return { mean, low, high, colour: data.colours[i % data.colours.length] };
  });
  const events = chart.kind === "time" ? data.events : [];
  const xLabel = chart.kind === "time" ? `Time (${data.unit})` : `Lag (${data.unit}); positive if ${first} leads`;
  const { figure, pen } = addPanel(byId("blocks"), 890, 470, chart.title);
  drawLines(pen, chart.x, lines, xLabel, chart.measure, events);
  if (lines.length > 1) addKey(figure, chart.names.map((name, i) => [name, lines[i].colour]));
  if (events.length) addKey(figure, new Map(events.map((event) => [event.trial_type, event.colour])));
}

function showEdge(key) {
  byId("edge-name").textContent = edgeName(key);
  byId("edge-facts").textContent = describe(key);
  byId("blocks").replaceChildren();
  const held = data.charts.filter((chart) => chart.index.has(key));
  const charts = held.filter((chart) => chart === held.find(({ kind }) => kind === chart.kind));
  for (const chart of charts) showChart(chart, chart.index.get(key), ends(key).map((j) => data.regions[j]));
  const notes = new Set(charts.map((chart) => chart.note));
  byId("edge-note").textContent = charts.length ? [...notes].join(" ") : data.elsewhere;
  for (const button of byId("matches").children) button.ariaCurrent = Number(button.value) === key ? "true" : null;
}

function openEdge(key) {
  showEdge(key);
  byId("edge").scrollIntoView({ block: "nearest" });
}

// The list of edges, and the search that narrows it

function listEdges(limit = 200) {
  const query = byId("search").value.trim().toLowerCase();
  const names = data.regions.map((name) => name.toLowerCase());
  const matching = (j) => (names.includes(query) ? names[j] === query : `${names[j]}\n${moduleOf(j) ?? ""}`.toLowerCase().includes(query));
  searched = new Set(query ? [...names.keys()].filter(matching) : []);
  const wanted = (key) => !query || ends(key).some((j) => searched.has(j));
  const significant = [...found.keys.subarray(0, found.count)].filter(wanted);
  const others = query || !found.count ? data.leading.filter(wanted) : [];
  const keys = [...new Set([...significant, ...others])];
  const list = byId("matches");
  list.replaceChildren();
  keys.slice(0, limit).forEach((key, row) => {
    const button = add(list, "button", { type: "button", value: key, textContent: edgeName(key), onclick: () => openEdge(key) });
    if (row < significant.length) button.style.borderLeftColor = found.key[found.looks[found.index.get(key)]].colour;
  });
  if (keys.length > limit) {
    add(list, "button", { type: "button", id: "more", textContent: `Show more (${count(keys.length - limit)} left)`, onclick: () => listEdges(4 * limit) });
  }
  const cut = found.count < found.total ? ` (this page holds the clearest ${count(found.count)} of ${count(found.total)})` : "";
  const counts = [found.name && `${count(significant.length)} significant${cut}`, keys.length > significant.length && `${count(keys.length - significant.length)} leading`];
  byId("match-count").textContent = query && !searched.size ? "No region has that in its name." : `Edges: ${counts.filter(Boolean).join(", ") || "none in this page"}.`;
}

// Tables

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const direction = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
  body.append(...[...body.rows].sort((one, other) => {
    const [a, b] = [one, other].map((row) => row.cells[heading.cellIndex]);
    const numeric = "value" in a.dataset && "value" in b.dataset;
    return direction * (numeric ? a.dataset.value - b.dataset.value : a.textContent.localeCompare(b.textContent));
  }));
}

function onPress(element, action) {
  element.tabIndex = 0;
  element.addEventListener("click", action);
  element.addEventListener("keydown", ({ key }) => key === "Enter" && action());
}

const maps = data.groups.map((group) => {
  group.keys = decode(group.ranked, Uint32Array);
  const shares = decode(group.strengths, Int8Array);
  // The weakest edge must still differ from no edge.
  const colour = (share) => signedColour((share < 0 ? -1 : 1) * Math.max(Math.abs(share) / 127, 0.08));
  const cells = () => Array.from(group.keys.subarray(0, group.shown), (key, i) => [key, colour(shares[i])]);
  group.map = addMap(byId("maps"), cells);
  return group.map;
});
addColourBar(byId("maps-key"), data.strongest, "Signed strength");
const foundMap = addMap(byId("found"), () => (
  Array.from(found.keys.subarray(0, found.count), (key, i) => [key, found.key[found.looks[i]].colour])
));
foundMap.bold = () => found.count < 500;
foundMap.caption.textContent = "Significant edges";
maps.push(foundMap);

function chooseTest(index) {
  found = data.tests[index] ?? found;
  byId("test").value = index;
  foundMap.figure.hidden = !found.count;
  foundMap.figure.querySelector(".key")?.remove();
  if (found.count) {
    const present = new Set(found.looks.subarray(0, found.count));
    addKey(foundMap.figure, found.key.filter((_, i) => present.has(i)).map((look) => [look.text, look.colour]));
    drawMap(foundMap);
  }
  listEdges();
  showEdge(found.count ? found.keys[0] : data.leading[0]);
}

data.tests.forEach((test, value) => add(byId("test"), "option", { value, textContent: test.name }));
byId("test").closest("p").hidden = data.tests.length < 2;
byId("test").addEventListener("change", ({ target }) => chooseTest(Number(target.value)));
for (const name of data.regions) add(byId("region-names"), "option", { value: name });
byId("search").addEventListener("input", () => {
  listEdges();
  maps.forEach(drawMap);
});
Object.assign(byId("sparsity"), {
  min: Math.floor(percentZeros(data.groups[0].keys.length)),
  max: percentZeros(0).toFixed(1),
});
byId("sparsity").addEventListener("input", ({ target }) => {
  showNetworks(Math.max(0, Math.round((p * p * (1 - target.value / 100) - p) / 2)));
  byId("level").textContent = `${target.value}%`;
});
byId("reset").addEventListener("click", showAsEstimated);
for (const heading of document.querySelectorAll(".sortable th")) onPress(heading, () => sortBy(heading));
for (const row of document.querySelectorAll("tr[data-edge]")) {
  onPress(row, () => {
    if (data.tests.length) chooseTest(0);
    openEdge(Number(row.dataset.edge));
  });
}
for (const frame of document.querySelectorAll(".frame")) frame.addEventListener("click", () => frame.classList.toggle("enlarged"));
showAsEstimated();
chooseTest(0);

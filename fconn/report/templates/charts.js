"use strict";
// Drawing on canvases, at twice the size shown so that lines stay sharp.
const PLOT = { left: 128, top: 20, size: 730 };
const RAMP = [[5, 48, 97], [67, 147, 195], [247, 247, 247], [214, 96, 77], [103, 0, 31]];
const short = (value, digits = 2) => String(Number(value.toPrecision(digits))).replace("-", "\u2212");

function add(parent, tag, properties = {}) {
  return Object.assign(parent.appendChild(document.createElement(tag)), properties);
}

function signedColour(share) {
  const at = Math.max(0, Math.min(3.999, 2 + 2 * share));
  const [from, to] = RAMP.slice(Math.floor(at));
  return `rgb(${from.map((c, i) => Math.round(c + (to[i] - c) * (at % 1))).join()})`;
}

function addPanel(parent, width, height, title = "") {
  const figure = add(parent, "figure");
  const caption = add(figure, "figcaption", { textContent: title });
  const canvas = add(figure, "canvas", { width, height });
  return { figure, caption, canvas, pen: canvas.getContext("2d") };
}

function addKey(parent, entries) {
  const key = add(parent, "div", { className: "key" });
  for (const [text, colour] of entries) {
    const entry = add(key, "span");
    add(entry, "span", { className: "swatch" }).style.background = colour;
    entry.append(text);
  }
}

function addColourBar(parent, limit, title) {
  const bar = add(parent, "div", { className: "key colour-bar" });
  add(bar, "span", { textContent: title });
  add(bar, "span", { textContent: short(-limit) });
  const stops = RAMP.map((colour) => `rgb(${colour.join()})`).join();
  add(bar, "span", { className: "ramp" }).style.background = `linear-gradient(to right, ${stops})`;
  add(bar, "span", { textContent: `+${short(limit)}` });
}

function roundTicks([low, high]) {
  const rough = (high - low) / 5 || 1;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

const across = (range) => (x) => PLOT.left + PLOT.size * (x - range[0]) / (range[1] - range[0] || 1);
const upward = (range, height) => (y) => PLOT.top + height * (range[1] - y) / (range[1] - range[0] || 1);

function drawAxes(pen, height, xLabel, yLabel, xRange, yRange) {
  const { left, top, size } = PLOT;
  const text = (value) => String(Number(value.toPrecision(6))).replace("-", "\u2212");
  pen.strokeStyle = pen.fillStyle = "#333";
  pen.lineWidth = 1.5;
  pen.strokeRect(left, top, size, height);
  pen.font = "27px system-ui, 'Liberation Sans', sans-serif";
  pen.textAlign = "right";
  for (const y of roundTicks(yRange)) pen.fillText(text(y), left - 8, upward(yRange, height)(y) + 9);
  pen.textAlign = "center";
  for (const x of roundTicks(xRange)) pen.fillText(text(x), across(xRange)(x), top + height + 32);
  pen.fillText(xLabel, left + size / 2, top + height + 70, size);
  pen.save();
  pen.translate(26, top + height / 2);
  pen.rotate(-Math.PI / 2);
  pen.fillText(yLabel, 0, 0, height);
  pen.restore();
}

function drawSurface(pen, shares, span, xLabel, yLabel) {
  const { left, top, size } = PLOT;
  const side = Math.sqrt(shares.length);
  const cell = size / side;
  shares.forEach((share, index) => {
    pen.fillStyle = signedColour(share);
    const [row, column] = [Math.floor(index / side), index % side];
    pen.fillRect(left + column * cell, top + size - (row + 1) * cell, cell + 1, cell + 1);
  });
  drawAxes(pen, size, xLabel, yLabel, span, span);
}

// Each line has `mean`, `low`, `high` and `colour`; each event `onset`, `duration` and `colour`.
function drawLines(pen, xs, lines, xLabel, yLabel, events) {
  const height = PLOT.size / 2;
  const all = lines.flatMap(({ low, high }) => [...low, ...high]).filter(Number.isFinite);
  const [least, most] = [Math.min(0, ...all), Math.max(0, ...all)];
  const margin = (most - least) / 20 || 1;
  const xRange = [xs[0], xs.at(-1)];
  const yRange = [least - margin * (events.length ? 3 : 1), most + margin];
  const [x, y] = [across(xRange), upward(yRange, height)];
  const trace = (values, places) => places.forEach((i) => pen.lineTo(x(xs[i]), y(values[i])));
  pen.fillStyle = "#ccc";
  pen.fillRect(PLOT.left, y(0), PLOT.size, 1.5);
  for (const { onset, duration, colour } of events) {
    const [from, to] = [Math.max(onset, xRange[0]), Math.min(onset + duration, xRange[1])];
    pen.fillStyle = colour;
    if (to >= from) pen.fillRect(x(from), PLOT.top + height - 24, Math.max(x(to) - x(from), 3), 20);
  }
  for (const { mean, low, high, colour } of lines) {
    const places = [...xs.keys()];
    pen.fillStyle = `${colour}33`;
    pen.beginPath();
    trace(low, places);
    trace(high, [...places].reverse());
    pen.fill();
    pen.strokeStyle = pen.fillStyle = colour;
    pen.lineWidth = 3.5;
    pen.beginPath();
    trace(mean, places);
    pen.stroke();
    if (xs.length < 30) places.forEach((i) => pen.fillRect(x(xs[i]) - 4, y(mean[i]) - 4, 8, 8));
  }
  drawAxes(pen, height, xLabel, yLabel, xRange, yRange);
}

// The report's feeder map. `explorer_data` in explorer.py builds the object `feeder`.
"use strict";

const byId = (id) => document.getElementById(id);
const floats = (text) => new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);

const feeder = JSON.parse(byId("feeder").textContent);
const xy = floats(feeder.xy);
const [from, to] = feeder.ends;
for (const layer of feeder.layers) layer.values = layer.values.map(floats);

const POINTER_RADIUS_PX = 10; // how near the pointer must be to a bus or branch to select it
const ALARM = "#D55E00";
const canvas = byId("map");
const pen = canvas.getContext("2d");
const tip = byId("tip");
const shown = { case: 0, layer: feeder.layers[0], frame: 0, chosen: null };
const view = { zoom: 1, x: 0, y: 0, extent: [0, 0] }; // x and y are the point of the feeder at the centre
const size = { width: 0, height: 0, scale: 1 }; // scale is pixels per unit when the whole feeder is in view

// Readings

const isTimed = (layer) => layer.values[0].length > feeder[layer.on].length;

function reading(layer, item) {
  const frame = isTimed(layer) ? shown.frame : 0;
  return layer.values[shown.case][frame * feeder[layer.on].length + item];
}

function formatValue(layer, value) {
  const digits = { minimumFractionDigits: layer.digits, maximumFractionDigits: layer.digits };
  return `${value.toLocaleString("en-US", digits)} ${layer.unit}`;
}

function colour(layer, value) {
  const [low, high] = layer.span;
  const share = layer.logarithmic
    ? Math.log(Math.max(value, low) / low) / Math.log(high / low)
    : (value - low) / (high - low);
  return layer.colours[Math.round(Math.min(Math.max(share, 0), 1) * (layer.colours.length - 1))];
}

function describe({ on, item }) {
  const lines = [on === "buses" ? `Bus ${feeder.buses[item]}` : feeder.branches[item]];
  for (const layer of feeder.layers.filter((each) => each.on === on)) {
    const value = reading(layer, item);
    const note = layer.notes[shown.case][item];
    if (Number.isNaN(value) || (layer.drawn === "bubbles" && !value)) continue;
    lines.push(`${layer.label}: ${formatValue(layer, value)}${note ? ` (${note})` : ""}`);
  }
  if (lines.length === 1) lines.push("No reading");
  if (feeder.ignored[on].includes(item)) lines.push("Its limit does not count");
  return lines.join("\n");
}

// Geometry

function pixel(bus) {
  const scale = size.scale * view.zoom;
  return [size.width / 2 + (xy[2 * bus] - view.x) * scale, size.height / 2 - (xy[2 * bus + 1] - view.y) * scale];
}

const endsOf = ({ on, item }) => (on === "buses" ? [item, item] : [from[item], to[item]]);

function middle(buses) {
  const [a, b] = [pixel(buses[0]), pixel(buses.at(-1))];
  return [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2];
}

function distance([x, y], [ax, ay], [bx, by]) {
  const [dx, dy] = [bx - ax, by - ay];
  const along = Math.min(Math.max(((x - ax) * dx + (y - ay) * dy) / (dx * dx + dy * dy || 1), 0), 1);
  return Math.hypot(x - ax - along * dx, y - ay - along * dy);
}

// Return the bus or branch under the pointer. Where several are at one place, as a transformer's
// two buses are, return the one with the worst reading.
function nearest(point) {
  for (const on of shown.layer.on === "buses" ? ["buses", "branches"] : ["branches", "buses"]) {
    let [best, least] = [null, POINTER_RADIUS_PX];
    for (const item of on === shown.layer.on ? drawingOrder() : feeder[on].keys()) {
      const gap = distance(point, ...endsOf({ on, item }).map(pixel));
      if (gap <= least) [best, least] = [{ on, item }, gap];
    }
    if (best) return best;
  }
  return null;
}

function pan(dx, dy) {
  view.x -= dx / (size.scale * view.zoom);
  view.y += dy / (size.scale * view.zoom);
}

function zoomAt([x, y], factor) {
  pan(size.width / 2 - x, size.height / 2 - y);
  view.zoom = Math.min(Math.max(view.zoom * factor, 0.5), 2000);
  pan(x - size.width / 2, y - size.height / 2);
  draw();
}

function fit() {
  Object.assign(view, { zoom: 1, x: view.extent[0] / 2, y: view.extent[1] / 2 });
  draw();
}

// Drawing

// Return the items with the worst readings last, so that nothing is drawn over those.
function drawingOrder() {
  const layer = shown.layer;
  const centre = layer.span[0] ? (layer.span[0] + layer.span[1]) / 2 : 0;
  const rank = (value) => {
    if (Number.isNaN(value)) return -Number.MAX_VALUE;
    return layer.logarithmic ? -value : Math.abs(value - centre);
  };
  const ranks = feeder[layer.on].map((_, item) => rank(reading(layer, item)));
  return [...ranks.keys()].sort((a, b) => ranks[a] - ranks[b]);
}

// A branch of no length, such as a transformer, shows as a dot.
function stroke(buses, style, width) {
  const [a, b] = buses.map(pixel);
  Object.assign(pen, { strokeStyle: style, lineWidth: width, lineCap: "round" });
  pen.beginPath();
  pen.moveTo(...a);
  pen.lineTo(b[0] + 0.01, b[1]);
  pen.stroke();
}

function ring(point, radius, style, width) {
  Object.assign(pen, { strokeStyle: style, lineWidth: width });
  pen.beginPath();
  pen.arc(...point, radius, 0, 2 * Math.PI);
  pen.stroke();
}

function drawLayer(width) {
  const layer = shown.layer;
  const ignored = new Set(feeder.ignored[layer.on]);
  let beyond = 0;
  if (layer.on === "buses" && layer.drawn === "lines") {
    from.forEach((_, branch) => {
      const [a, b] = [reading(layer, from[branch]), reading(layer, to[branch])];
      const value = layer.logarithmic ? Math.min(a, b) : b;
      if (!Number.isNaN(value)) stroke([from[branch], to[branch]], colour(layer, value), 0.7 * width);
    });
  }
  for (const item of drawingOrder()) {
    const value = reading(layer, item);
    const buses = endsOf({ on: layer.on, item });
    if (Number.isNaN(value)) continue;
    let across = layer.on === "buses" ? 2.2 * width : 1.2 * width;
    if (layer.drawn === "bubbles") across = 8 * width * Math.sqrt(Math.abs(value) / layer.span[1]);
    if (!across) continue;
    const outside = value < Math.fround(layer.span[0]) || value > Math.fround(layer.span[1]);
    if (layer.limited && outside && !ignored.has(item)) {
      beyond += 1;
      stroke(buses, "black", across + Math.max(width, 2));
    }
    stroke(buses, colour(layer, value) + (layer.drawn === "bubbles" ? "D0" : ""), across);
  }
  return beyond;
}

function drawKey(beyond, mark) {
  const layer = shown.layer;
  const ramp = Object.assign(document.createElement("span"), { className: "ramp" });
  ramp.style.background = `linear-gradient(to right, ${layer.colours})`;
  let words = layer.logarithmic ? " (logarithmic; values beyond take the colour of an end)." : ".";
  const edged = `A black edge marks the ${beyond.toLocaleString("en-US")} beyond the stated limit.`;
  if (layer.limited) words += ` ${beyond ? edged : "None is beyond the stated limit."}`;
  words += ` The square is the source.${mark ? `\nRinged. ${mark.words}.` : ""}`;
  byId("key").replaceChildren(formatValue(layer, layer.span[0]), ramp, formatValue(layer, layer.span[1]), words);
}

function draw() {
  const { label, mark } = feeder.cases[shown.case];
  const width = Math.min(4, Math.max(1.3, 42 * Math.sqrt(view.zoom / feeder.buses.length)));
  pen.clearRect(0, 0, size.width, size.height);
  from.forEach((_, branch) => stroke([from[branch], to[branch]], "#C4C4C4", 1));
  drawKey(drawLayer(width), mark);
  const [x, y] = pixel(feeder.source);
  Object.assign(pen, { strokeStyle: "black", lineWidth: 2 });
  pen.strokeRect(x - 7, y - 7, 14, 14);
  if (mark) ring(middle(mark.buses.map((name) => feeder.buses.indexOf(name))), 15, ALARM, 3);
  const when = isTimed(shown.layer) ? feeder.frames[shown.frame] : "";
  byId("time").disabled = !when;
  byId("time").setAttribute("aria-valuetext", when);
  byId("showing").textContent = [label, shown.layer.label, when].filter(Boolean).join(" · ");
  showTip();
}

function showTip() {
  tip.hidden = !shown.chosen;
  if (!shown.chosen) return;
  tip.textContent = describe(shown.chosen);
  tip.style.left = "0";
  const [x, y] = shown.chosen.point ?? middle(endsOf(shown.chosen));
  const beside = (at, tipSize, mapSize) => Math.max(at + 14 + tipSize > mapSize ? at - 14 - tipSize : at + 14, 0);
  tip.style.left = `${beside(x, tip.offsetWidth, size.width)}px`;
  tip.style.top = `${beside(y, tip.offsetHeight, size.height)}px`;
}

function resize() {
  const sharpness = Math.max(window.devicePixelRatio, 2); // enough for print
  [size.width, size.height] = [canvas.clientWidth, canvas.clientHeight];
  [canvas.width, canvas.height] = [size.width * sharpness, size.height * sharpness];
  const unitsAPixel = Math.max(view.extent[0] / (size.width - 50), view.extent[1] / (size.height - 50));
  size.scale = 1 / (unitsAPixel || 1);
  pen.scale(sharpness, sharpness);
  draw();
}

// Controls

function change(to) {
  Object.assign(shown, to);
  draw();
}

function find() {
  const name = byId("find").value.trim().toLowerCase();
  const places = ["buses", "branches"].map((on) => ({ on, item: feeder[on].indexOf(name) }));
  const chosen = places.find(({ item }) => item >= 0) ?? null;
  byId("find").setCustomValidity(name && !chosen ? "No bus or branch has this name." : "");
  if (chosen) {
    view.zoom = Math.max(view.zoom, Math.sqrt(feeder.buses.length / 50));
    const [x, y] = middle(endsOf(chosen));
    pan(size.width / 2 - x, size.height / 2 - y);
  }
  change({ chosen });
}

function connectControls() {
  feeder.cases.forEach(({ label }, index) => {
    const button = Object.assign(document.createElement("input"), { type: "radio", name: "case", checked: !index });
    button.addEventListener("change", () => change({ case: index }));
    byId("cases").appendChild(document.createElement("label")).append(button, ` ${label}`);
  });
  byId("cases").hidden = feeder.cases.length < 2;
  byId("layer").append(...feeder.layers.map((layer) => new Option(layer.label)));
  byId("layer").addEventListener("change", (event) => change({ layer: feeder.layers[event.target.selectedIndex] }));
  Object.assign(byId("time"), { max: feeder.frames.length - 1, value: 0, hidden: !feeder.frames.length });
  byId("time").addEventListener("input", (event) => change({ frame: event.target.valueAsNumber }));
  byId("find").addEventListener("input", find);
  byId("zoom-in").addEventListener("click", () => zoomAt([size.width / 2, size.height / 2], 2));
  byId("zoom-out").addEventListener("click", () => zoomAt([size.width / 2, size.height / 2], 0.5));
  byId("fit").addEventListener("click", fit);
}

function connectPointer() {
  let dragFrom = null;
  const point = (event) => [event.offsetX, event.offsetY];
  const pointAt = (event) => {
    const found = nearest(point(event));
    shown.chosen = found && { ...found, point: point(event) };
    showTip();
  };
  canvas.addEventListener("pointerdown", (event) => {
    dragFrom = point(event);
    canvas.setPointerCapture(event.pointerId);
    pointAt(event);
  });
  canvas.addEventListener("lostpointercapture", () => (dragFrom = null));
  canvas.addEventListener("pointermove", (event) => {
    if (!dragFrom) return pointAt(event);
    pan(event.offsetX - dragFrom[0], event.offsetY - dragFrom[1]);
    dragFrom = point(event);
    change({ chosen: null });
  });
  canvas.addEventListener("mouseleave", () => shown.chosen?.point && change({ chosen: null }));
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    shown.chosen = null;
    zoomAt(point(event), Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)));
  });
}

xy.forEach((value, index) => value > view.extent[index % 2] && (view.extent[index % 2] = value));
connectControls();
connectPointer();
resize();
fit();
window.addEventListener("resize", resize);

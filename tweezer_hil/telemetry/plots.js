// The live page's pictures. A frame is a message of the topic `view` or `learning`.
"use strict";
const BLUE = "#1f5fa8", ORANGE = "#d9730d", INK = "#1b1f24", GREY = "#57606a", FAINT = "#e3e6ea";
const COLOURS = [BLUE, ORANGE, "#2e8b57", "#a0338f"];
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const LEFT = 68, RIGHT = 16, TOP = 8, BOTTOM = 36;  // the margins of a plot, in pixels
const MOST_NUMBERED = 16, MOST_TRIMS = 64, LITTLE_HEADROOM = 0.15;
const LEAST_SPAN_S = 10, LEAST_GAP_S = 1, GAP_IN_STEPS = 5;
const byId = id => document.getElementById(id);
// A rig of an earlier release says neither.
const isOfARing = frame => frame.is_a_ring ?? true, gainsAct = frame => frame.gains_act ?? true;
const hasATarget = frame => isOfARing(frame) && gainsAct(frame);
const nodeAt = (index, shown, frame) => 1 + index * Math.ceil(frame.n / shown);  // A large ring is thinned.
const colourOfPhase = phase => `hsl(${210 + phase * 180 / Math.PI} 65% 55%)`;
const colourOfNode = (node, frame) => `hsl(${300 * (node - 1) / frame.n} 65% 45%)`;
// A rig of an earlier release does not say how long its unit of time is.
const frequencyOf = frame => frame.f0_hz ? { unit: frame.f0_hz, name: "frequency (Hz)" } : { unit: 1, name: "ω (model units)" };

function viridis(share) {
  const place = Math.min(Math.max(share || 0, 0), 0.999) * (VIRIDIS.length - 1), below = Math.floor(place);
  return VIRIDIS[below].map((value, channel) => value + (place - below) * (VIRIDIS[below + 1][channel] - value));
}

// It is drawn at the size at which it is shown, so that its text is as large on a phone as anywhere.
function blank(id) {
  const canvas = byId(id), pen = canvas.getContext("2d"), { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: "12px system-ui, sans-serif", textBaseline: "middle" });
  return [pen, width, height];
}

function dot(pen, x, y, radius, colour) {
  pen.fillStyle = colour;
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fill();
}

function label(pen, text, x, y, colour = GREY, align = "center") {
  Object.assign(pen, { fillStyle: colour, textAlign: align }).fillText(text, x, y);
}

function line(pen, points, colour, width = 1) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round" }).beginPath();
  for (const point of points) pen.lineTo(...point);
  pen.stroke();
}

// The keys to the colours stand in the heading, where they cover no data.
function heading(id, text, keys = []) {
  byId(id).replaceChildren(text, ...keys.map(([name, colour]) => {
    const key = Object.assign(document.createElement("span"), { textContent: `━ ${name}` });
    key.style.color = colour;
    return key;
  }));
}

// About `most` round values on a scale, each with its text. A scale is a `name`, a `low` and a `high`.
function ticks({ low, high, whole }, most) {
  const least = Math.max((high - low) / Math.max(most, 2), whole ? 1 : 0), power = 10 ** Math.floor(Math.log10(least));
  const step = power * [1, 2, 5, 10].find(factor => factor * power >= least * 0.999), first = Math.ceil(low / step - 1e-9);
  const digits = Math.min(Math.max(0, -Math.floor(Math.log10(step) + 1e-9)), 20);
  const values = Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, index) => (first + index) * step);
  if (whole && step > 2) values.unshift(1);
  return values.map(value => [value, value.toFixed(digits).replace("-", "−")]);
}

function scaleAround(name, values, least) {
  const low = Math.min(...values), high = Math.max(...values), margin = Math.max(0.08 * (high - low), (least - high + low) / 2);
  return { name, low: low - margin, high: high + margin };
}

const scaleOfNodes = frame => ({ name: "node", low: 0.5, high: frame.n + 0.5, whole: true });
const scaleOfTime = frames => ({ name: "time (s)", low: frames[0].time_s, high: Math.max(frames.at(-1).time_s, frames[0].time_s + LEAST_SPAN_S) });

// Draws the axis along the height `y`, and returns the function from a value to its place.
function axisAcross(pen, scale, left, right, y) {
  const place = value => left + (right - left) * (value - scale.low) / (scale.high - scale.low);
  line(pen, [[left, y], [right, y]], GREY);
  for (const [value, text] of ticks(scale, (right - left) / 50)) {
    line(pen, [[place(value), y], [place(value), y + 4]], GREY);
    label(pen, text, place(value), y + 13);
  }
  label(pen, scale.name, (left + right) / 2, y + 28, INK);
  return place;
}

// Draws both axes, and returns the pen and the functions from values to places.
function plot(id, across, up) {
  const [pen, width, height] = blank(id), bottom = height - BOTTOM;
  const y = value => bottom - (bottom - TOP) * (value - up.low) / (up.high - up.low);
  for (const [value, text] of ticks(up, Math.max((bottom - TOP) / 30, 4.5))) {
    line(pen, [[LEFT - 3, y(value)], [width - RIGHT, y(value)]], FAINT);
    label(pen, text, LEFT - 6, y(value), GREY, "right");
  }
  pen.save();
  pen.rotate(-Math.PI / 2);
  label(pen, up.name, -(TOP + bottom) / 2, 8, INK);
  pen.restore();
  return [pen, axisAcross(pen, across, LEFT, width - RIGHT, bottom), y];
}

function colourBar(id, scale, colourOf, left = LEFT) {
  const [pen, width, height] = blank(id), length = width - RIGHT - left;
  for (let pixel = 0; pixel < length; pixel++) {
    pen.fillStyle = colourOf(scale.low + (scale.high - scale.low) * (pixel + 0.5) / length);
    pen.fillRect(left + pixel, 2, 1, height - BOTTOM - 2);
  }
  axisAcross(pen, scale, left, width - RIGHT, height - BOTTOM);
}

// The stretches of frames between the times of which nothing was heard.
function stretches(frames) {
  const apartS = Float64Array.from(frames.slice(1), (each, index) => each.time_s - frames[index].time_s).sort();
  const gapS = Math.max(LEAST_GAP_S, GAP_IN_STEPS * (apartS[Math.floor(apartS.length / 2)] ?? 0)), found = [];
  frames.forEach((each, index) => index && each.time_s - frames[index - 1].time_s < gapS ? found.at(-1).push(each) : found.push([each]));
  return found;
}

// Node 1 is just past the top, and the numbers run clockwise.
function drawRing(frame) {
  const [pen, width, height] = blank("ring"), shown = frame.phases.length, size = Math.min(11, 300 / shown);
  const at = (node, radius) => {
    const angle = 2 * Math.PI * (node - 0.5) / frame.n;
    return [width / 2 + radius * Math.sin(angle), height / 2 - radius * Math.cos(angle)];
  };
  frame.phases.forEach((phase, index) => {
    const node = nodeAt(index, shown, frame), [x, y] = at(node, 110);
    dot(pen, x, y, size, colourOfPhase(phase));
    line(pen, [[x, y], [x + size * Math.sin(phase), y - size * Math.cos(phase)]], "#fff");
    if (index % Math.ceil(shown / 12) === 0) label(pen, node, ...at(node, 134));
  });
  const degrees = { name: "phase, ahead of the mean field (°)", low: -180, high: 180 };
  colourBar("ring-key", degrees, angle => colourOfPhase(angle * Math.PI / 180), RIGHT);
  if (!hasATarget(frame)) return;
  dot(pen, ...at(frame.target, 86), 6, ORANGE);
  dot(pen, ...at(frame.position, 72), 4, INK);
  label(pen, `● target ${frame.target.toFixed(1)}`, width / 2, height / 2 - 9, ORANGE);
  label(pen, `● position ${frame.position.toFixed(1)}`, width / 2, height / 2 + 9, INK);
}

// Each node has a circle of its own, with node 1 outermost, so that nodes in phase do not hide each other.
function drawPhaseCircle(frame) {
  const [pen, width, height] = blank("ring"), outer = Math.min(120, width / 2 - 54), inner = Math.max(outer - 20 * (frame.n - 1), 30);
  const at = (phase, radius) => [width / 2 + radius * Math.cos(phase), height / 2 - radius * Math.sin(phase)];
  line(pen, Array.from({ length: 73 }, (_, step) => at(step * Math.PI / 36, outer)), FAINT);
  ["0°", "90°", "±180°", "−90°"].forEach((text, quarter) => {
    line(pen, [at(0, 0), at(quarter * Math.PI / 2, outer)], FAINT);
    label(pen, text, ...at(quarter * Math.PI / 2, outer + (quarter % 2 ? 18 : 32)));
  });
  const numbered = frame.n <= MOST_NUMBERED;
  frame.phases.forEach((phase, index) => {
    const place = at(phase, outer - (outer - inner) * index / (frame.n - 1));
    dot(pen, ...place, numbered ? 9 : 3, colourOfNode(index + 1, frame));
    if (numbered) label(pen, index + 1, ...place, "#fff");
  });
  colourBar("ring-key", scaleOfNodes(frame), node => colourOfNode(Math.round(node), frame), RIGHT);
}

function drawProfile(frame) {
  const { unit, name } = frequencyOf(frame), values = frame.profile.map(value => value * unit);
  const up = scaleAround(name, values, 0.001 * unit), [pen, x, y] = plot("profile", scaleOfNodes(frame), up);
  heading("profile-title", "Mean frequency", hasATarget(frame) ? [["target", ORANGE]] : []);
  if (hasATarget(frame)) line(pen, [[x(frame.target), y(up.low)], [x(frame.target), y(up.high)]], ORANGE, 1.5);
  values.forEach((value, index) => {
    const node = nodeAt(index, values.length, frame);
    dot(pen, x(node), y(value), 3.5, isOfARing(frame) ? BLUE : colourOfNode(node, frame));
  });
}

function drawMap(frames) {
  const frame = frames.at(-1), rows = frame.omega.length, nodes = scaleOfNodes(frame), { unit, name } = frequencyOf(frame);
  const sorted = Float64Array.from(frames.slice(-100).flatMap(each => each.omega)).sort();
  const low = sorted[Math.floor(sorted.length * 0.02)], high = Math.max(sorted[Math.floor(sorted.length * 0.98)], low + 0.001);
  const [pen, x, y] = plot("map", scaleOfTime(frames), nodes), picture = new OffscreenCanvas(frames.length, rows);
  const image = new ImageData(frames.length, rows), columns = new Map(frames.map((each, column) => [each, column]));
  frames.forEach((each, column) => each.omega.forEach((value, row) => {
    image.data.set([...viridis((value - low) / (high - low)), 255], 4 * ((rows - 1 - row) * frames.length + column));
  }));
  picture.getContext("2d").putImageData(image, 0, 0);
  pen.imageSmoothingEnabled = false;
  for (const stretch of stretches(frames)) {
    stretch.forEach((each, index) => {
      const from = Math.floor(x((stretch[index - 1] ?? each).time_s)), width = Math.max(Math.floor(x(each.time_s)) - from, 1);
      pen.drawImage(picture, columns.get(each), 0, 1, rows, from, y(nodes.high), width, y(nodes.low) - y(nodes.high));
    });
    if (!hasATarget(frame)) continue;
    const path = steps(stretch, "target", x, y);
    line(pen, path, "#fff", 3.5);
    line(pen, path, ORANGE, 2);
  }
  heading("map-title", "Frequency of each node", hasATarget(frame) ? [["target", ORANGE]] : []);
  colourBar("map-key", { name, low: low * unit, high: high * unit }, value => `rgb(${viridis((value / unit - low) / (high - low))})`);
}

// The path of a setting, which holds until it changes.
function steps(stretch, key, x, y) {
  return stretch.flatMap((each, index) => [stretch[index - 1] ?? each, each].map(held => [x(each.time_s), y(held[key])]));
}

// A plot for each setting that has changed in the time that is shown.
function drawSteps(frames) {
  const frame = frames.at(-1), names = { ks: "Ks", ka: "Ka", strength: "strength" };
  const stepped = Object.keys(frame).filter(key => (key in names || key.startsWith("param_")) && frames.some(each => each[key] !== frame[key]));
  byId("steps").hidden = !stepped.length;
  while (byId("steps").children.length > stepped.length) byId("steps").lastChild.remove();
  stepped.forEach((key, place) => {
    if (!byId(`step-${place}`)) byId("steps").insertAdjacentHTML("beforeend", `<section><h2 id="step-title-${place}"></h2><canvas id="step-${place}"></canvas></section>`);
    const name = names[key] ?? key.replace("param_", "");
    const [pen, x, y] = plot(`step-${place}`, scaleOfTime(frames), scaleAround(name, frames.map(each => each[key]), 0));
    heading(`step-title-${place}`, `${name}, now ${frame[key]}`);
    for (const stretch of stretches(frames)) line(pen, steps(stretch, key, x, y), INK, 1.5);
  });
}

// Many traces are drawn through only some of the frames.
function drawTraces(id, frames, traces, up) {
  const [pen, x, y] = plot(id, scaleOfTime(frames), up), stride = Math.ceil(traces.length / MOST_TRIMS);
  for (const stretch of stretches(frames)) {
    const drawn = stretch.filter((_, index) => index % stride === 0);
    for (const [valueOf, colour] of traces) line(pen, drawn.map(each => [x(each.time_s), y(valueOf(each))]), colour);
  }
}

function drawOutputs(frames) {
  const frame = frames.at(-1), symbols = { gain_minus: `${frame.gain}−`, gain_plus: `${frame.gain}+` };
  const keys = Object.keys(frame).filter(key => key.startsWith("output_") || (key in symbols && gainsAct(frame))).slice(0, COLOURS.length);
  byId("written").hidden = !keys.length;
  if (!keys.length) return;
  const areGains = keys.every(key => key in symbols), values = frames.flatMap(each => keys.map(key => each[key]));
  heading("gain-title", areGains ? "Gains" : "Outputs", keys.map((key, at) => [symbols[key] ?? key.replace("output_", ""), COLOURS[at]]));
  drawTraces("outputs", frames, keys.map((key, at) => [each => each[key], COLOURS[at]]), scaleAround(areGains ? frame.gain : "output", values, 0.02));
}

function drawTrims(frames) {
  const frame = frames.at(-1), node = index => nodeAt(index, frame.trims.length, frame);
  byId("host").hidden = !frame.trims;
  if (!frame.trims) return;
  const reach = 100 * Math.max(...frames.map(each => Math.max(...each.trims.map(Math.abs))), 0.001);
  const traces = frame.trims.map((_, index) => [each => 100 * each.trims[index], colourOfNode(node(index), frame)]);
  drawTraces("trims", frames, traces, { name: "trim (%)", low: -reach, high: reach });
  colourBar("trims-key", scaleOfNodes(frame), number => colourOfNode(Math.round(number), frame));

  const [pen, x, y] = plot("headroom", scaleOfNodes(frame), { name: "headroom (%)", low: 0, high: 100 });
  frame.headroom.forEach((share, index) => {
    const top = y(Math.max(100 * share, 2));
    pen.fillStyle = colourOfNode(node(index), frame);
    pen.fillRect(x(node(index) - 0.3), top, x(0.6) - x(0), y(0) - top);
  });
  const cramped = frame.headroom.flatMap((share, index) => share < LITTLE_HEADROOM ? [node(index)] : []);
  byId("cramped").textContent = cramped.length ? `Close to saturating: node ${cramped.join(", ")}` : "";
}

function plotRun(frames) {
  const frame = frames.at(-1);
  (isOfARing(frame) ? drawRing : drawPhaseCircle)(frame);
  byId("ring").classList.toggle("steerable", hasATarget(frame));
  byId("phase-title").textContent = hasATarget(frame) ? "Phases (click to move the chimera)" : isOfARing(frame) ? "Phases" : "Phases, ahead of node 1";
  drawProfile(frame);
  drawMap(frames);
  drawSteps(frames);
  drawTraces("order", frames, [[each => each.order, BLUE]], { name: "|Z|", low: 0, high: 1 });
  drawOutputs(frames);
  drawTrims(frames);
}

// A strip for each node. Each signal fills its strip, so the numbers beside it tell how large it is.
function plotLearning(frame) {
  const strip = 40, top = 20, left = 56;
  byId("signals").style.height = `${top + strip * frame.nodes.length + BOTTOM}px`;
  const [pen, width, height] = blank("signals"), right = width - 104;
  heading("signal-title", "Each node", [["signal x", BLUE], ["drive", ORANGE]]);
  label(pen, "peak to peak", right + 54, 8, INK);
  axisAcross(pen, { name: "time before now (s)", low: -(frame.span_s || frame.row_s), high: 0 }, left, right, height - BOTTOM);
  frame.nodes.forEach((node, row) => {
    const middle = top + (row + 0.5) * strip;
    label(pen, `node ${node}`, 0, middle, GREY, "left");
    for (const [values, colour, share, column] of [[frame.drives[row], ORANGE, 0.45, 78], [frame.x[row], BLUE, 0.85, 28]]) {
      const low = Math.min(...values), swing = Math.max(...values) - low, step = (right - left) / Math.max(values.length - 1, 1);
      line(pen, values.map((value, index) => [left + index * step, middle - (swing && share * strip * ((value - low) / swing - 0.5))]), colour);
      label(pen, Number(swing.toPrecision(2)), right + column, middle, colour);
    }
  });
}

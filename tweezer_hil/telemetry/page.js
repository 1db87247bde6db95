"use strict";
const KEPT = 600, STALE_MS = 2000, LEFT = 56, BLUE = "#1f5fa8", ORANGE = "#d9730d", LITTLE_HEADROOM = 0.15;
const byId = id => document.getElementById(id);
let frames = [], count = 0, token = "", state = "waiting", heardAt = performance.now(), served = true;
let parked = null, because = "", stopReply = "";
const ENDINGS = ["completed", "stopped", "fault", "crashed"];
const isOfLearning = frame => frame?.step !== undefined;
// A rig of an earlier release says neither.
const isOfARing = frame => frame.is_a_ring ?? true, gainsAct = frame => frame.gains_act ?? true;
const hasATarget = frame => isOfARing(frame) && gainsAct(frame);
const MOST_NUMBERED = 16, MOST_TRIMS = 64;

function blank(id) {
  const canvas = byId(id), pen = canvas.getContext("2d");
  pen.clearRect(0, 0, canvas.width, canvas.height);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  pen.textAlign = "center";
  return [pen, canvas.width, canvas.height];
}

function dot(pen, x, y, radius, colour) {
  pen.fillStyle = colour;
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fill();
}

function label(pen, text, x, y, colour = "#57606a") {
  pen.fillStyle = colour;
  pen.fillText(text, x, y);
}

// Draws the vertical axis, and returns the function from a value to its height.
function axis(pen, width, height, low, high, digits) {
  const place = value => height - 8 - (height - 16) * (value - low) / (high - low);
  for (const value of [low, high]) {
    label(pen, value.toFixed(digits), LEFT / 2 - 2, place(value));
    pen.fillStyle = "#e3e6ea";
    pen.fillRect(LEFT, place(value), width - LEFT, 1);
  }
  return place;
}

// Node 1 is just past the top, and the numbers run clockwise.
function drawRing(frame) {
  const [pen, width, height] = blank("ring"), shown = frame.phases.length, size = Math.min(11, 300 / shown);
  const at = (node, radius) => {
    const angle = 2 * Math.PI * (node - 0.5) / frame.n;
    return [width / 2 + radius * Math.sin(angle), height / 2 - radius * Math.cos(angle)];
  };
  frame.phases.forEach((phase, index) => {
    const node = 1 + index * Math.ceil(frame.n / shown), [x, y] = at(node, 110);
    dot(pen, x, y, size, `hsl(${210 + phase * 180 / Math.PI} 65% 55%)`);
    pen.strokeStyle = "#fff";
    pen.beginPath();
    pen.moveTo(x, y);
    pen.lineTo(x + size * Math.sin(phase), y - size * Math.cos(phase));
    pen.stroke();
    if (index % Math.ceil(shown / 12) === 0) label(pen, node, ...at(node, 137));
  });
  if (!hasATarget(frame)) return;
  dot(pen, ...at(frame.target, 86), 6, ORANGE);
  dot(pen, ...at(frame.position, 72), 4, "#1b1f24");
  label(pen, `target ${frame.target.toFixed(1)}`, width / 2, height / 2 - 9, ORANGE);
  label(pen, `position ${frame.position.toFixed(1)}`, width / 2, height / 2 + 9, "#1b1f24");
}

// Each node has a circle of its own, with node 1 outermost, so that nodes in phase do not hide each other.
function drawPhaseCircle(frame) {
  const [pen, width, height] = blank("ring"), outer = 120, inner = Math.max(outer - 20 * (frame.n - 1), 30);
  const at = (phase, radius) => [width / 2 + radius * Math.cos(phase), height / 2 - radius * Math.sin(phase)];
  pen.strokeStyle = "#e3e6ea";
  pen.beginPath();
  pen.arc(width / 2, height / 2, outer, 0, 2 * Math.PI);
  ["0°", "90°", "±180°", "−90°"].forEach((text, quarter) => {
    pen.moveTo(width / 2, height / 2);
    pen.lineTo(...at(quarter * Math.PI / 2, outer));
    label(pen, text, ...at(quarter * Math.PI / 2, outer + (quarter % 2 ? 20 : 32)));
  });
  pen.stroke();
  const numbered = frame.n <= MOST_NUMBERED;
  frame.phases.forEach((phase, index) => {
    const place = at(phase, outer - (outer - inner) * index / (frame.n - 1));
    dot(pen, ...place, numbered ? 9 : 3, colourOfNode(index, frame.n));
    if (numbered) label(pen, index + 1, ...place, "#fff");
  });
}

function colourOfNode(index, nodes) {
  return `hsl(${300 * index / nodes} 65% 45%)`;
}

function drawProfile(frame) {
  const unit = isOfARing(frame) ? 1 : frame.f0_hz, digits = Math.max(0, 4 - Math.floor(Math.log10(unit)));
  const [pen, width, height] = blank("profile"), values = frame.profile.map(value => value * unit);
  const low = Math.min(...values), high = Math.max(...values, low + 0.001 * unit);
  const place = axis(pen, width, height - 20, low, high, digits), step = (width - LEFT) / values.length;
  values.forEach((value, index) => dot(pen, LEFT + (index + 0.5) * step, place(value), 3.5, isOfARing(frame) ? BLUE : colourOfNode(index, frame.n)));
  label(pen, "node 1", LEFT + Math.max(step / 2, 20), height - 8);
  label(pen, frame.n, width - Math.max(step / 2, 14), height - 8);
}

function drawMap(frame) {
  const [pen, width, height] = blank("map"), rows = frame.omega.length;
  const sorted = Float64Array.from(frames.slice(-100).flatMap(each => each.omega)).sort();
  const low = sorted[Math.floor(sorted.length * 0.02)], high = Math.max(sorted[Math.floor(sorted.length * 0.98)], low + 0.001);
  const image = new ImageData(KEPT, rows);
  frames.forEach((each, index) => each.omega.forEach((value, row) => {
    const share = Math.min(Math.max((value - low) / (high - low), 0), 1);
    const pixel = 4 * ((rows - 1 - row) * KEPT + KEPT - frames.length + index);
    image.data.set([40 + 213 * share ** 2, 30 + 200 * share, 110 - 70 * share, 255], pixel);
  }));
  const small = new OffscreenCanvas(KEPT, rows);
  small.getContext("2d").putImageData(image, 0, 0);
  pen.imageSmoothingEnabled = false;
  pen.drawImage(small, LEFT, 0, width - LEFT, height);
  label(pen, frame.n, LEFT / 2, 8);
  label(pen, "node 1", LEFT / 2, height - 8);
}

// Many traces are drawn through only some of the frames, counted from the newest.
function drawTraces(id, traces, low, high, stride = 1) {
  const [pen, width, height] = blank(id), place = axis(pen, width, height, low, high, 2);
  for (const [valueOf, colour] of traces) {
    pen.strokeStyle = colour;
    pen.beginPath();
    for (let age = 0; age < frames.length; age += stride) pen.lineTo(width - age * (width - LEFT) / KEPT, place(valueOf(frames.at(-1 - age))));
    pen.stroke();
  }
}

function drawOutputs(frame) {
  const colours = { blue: BLUE, orange: ORANGE, green: "#2e8b57", purple: "#a0338f" }, names = Object.keys(colours);
  const keys = Object.keys(frame).filter(key => key.startsWith("output_") || (key.startsWith("gain_") && gainsAct(frame))).slice(0, names.length);
  byId("written").hidden = !keys.length;
  if (!keys.length) return;
  const values = frames.flatMap(each => keys.map(key => each[key]));
  drawTraces("outputs", keys.map((key, at) => [each => each[key], colours[names[at]]]), Math.min(...values) - 0.01, Math.max(...values) + 0.01);
  const symbols = { gain_minus: `${frame.gain}−`, gain_plus: `${frame.gain}+` };
  byId("gain-title").textContent = keys.map((key, at) => `${symbols[key] ?? key.replace("output_", "")} (${names[at]})`).join(" and ");
}

function drawTrims(frame) {
  byId("host").hidden = !frame.trims;
  if (!frame.trims) return;
  const colour = index => colourOfNode(index, frame.trims.length), node = index => 1 + index * Math.ceil(frame.n / frame.trims.length);
  const reach = 100 * Math.max(...frames.map(each => Math.max(...each.trims.map(Math.abs))), 0.001);
  const traces = frame.trims.map((_, index) => [each => 100 * each.trims[index], colour(index)]);
  drawTraces("trims", traces, -reach, reach, Math.ceil(traces.length / MOST_TRIMS));

  const [pen, width, height] = blank("headroom"), place = axis(pen, width, height - 16, 0, 1, 1), step = (width - LEFT) / frame.trims.length;
  frame.headroom.forEach((share, index) => {
    const top = place(Math.max(share, 0.02));
    pen.fillStyle = colour(index);
    pen.fillRect(LEFT + (index + 0.2) * step, top, 0.6 * step, place(0) - top);
    if (index % Math.ceil(frame.trims.length / 48) === 0) label(pen, node(index), LEFT + (index + 0.5) * step, height - 8);
  });
  const cramped = frame.headroom.flatMap((share, index) => share < LITTLE_HEADROOM ? [node(index)] : []);
  byId("cramped").textContent = cramped.length ? `Close to saturating: node ${cramped.join(", ")}` : "";
}

// A field for each of the law's own settings, beside Ks and Ka.
function offerSettings(frame) {
  const form = byId("gains"), keys = Object.keys(frame).filter(key => key.startsWith("param_"));
  if (form.dataset.keys === keys.join()) return;
  form.dataset.keys = keys.join();
  form.querySelectorAll(".setting").forEach(field => field.remove());
  for (const name of keys) {
    const field = Object.assign(document.createElement("label"), { className: "setting" });
    const input = Object.assign(document.createElement("input"), { name, type: "number", step: "any", required: true });
    field.append(`${name.replace("param_", "")} `, input, " ");
    form.querySelector("button").before(field);
  }
}

// Only those that act on this run.
function offerControls(frame) {
  offerSettings(frame);
  document.querySelectorAll(".of-gains").forEach(control => control.hidden = !gainsAct(frame));
  byId("gains").hidden = !gainsAct(frame) && !byId("gains").dataset.keys;
  byId("coupling").hidden = byId("kicks").hidden = frame.strength === undefined;
  byId("kicks").node.max = frame.n;
  // A field follows the rig only when the rig changes, so typing is not overwritten.
  for (const field of document.querySelectorAll("#gains input, #coupling input")) {
    const value = String(frame[field.name] ?? "");
    if (field.dataset.rig !== value) field.value = field.dataset.rig = value;
  }
  byId("rescue").checked = Boolean(frame.rescue);
}

// A strip for each node. Each signal fills its strip, so the numbers beside it tell how large it is.
function drawSignals(frame) {
  const [pen, width, height] = blank("signals"), strip = (height - 20) / frame.nodes.length, right = width - 170;
  label(pen, "swing of x", right + 45, 8, BLUE);
  label(pen, "of the drive", right + 128, 8, ORANGE);
  frame.nodes.forEach((node, row) => {
    const middle = 20 + (row + 0.5) * strip;
    label(pen, `node ${node}`, LEFT / 2 - 2, middle);
    for (const [values, colour, share, column] of [[frame.drives[row], ORANGE, 0.45, 128], [frame.x[row], BLUE, 0.85, 45]]) {
      const low = Math.min(...values), swing = Math.max(...values) - low;
      pen.strokeStyle = colour;
      pen.beginPath();
      values.forEach((value, index) => pen.lineTo(LEFT + index * (right - LEFT) / Math.max(values.length - 1, 1),
        middle - (swing && share * strip * ((value - low) / swing - 0.5))));
      pen.stroke();
      label(pen, Number(swing.toPrecision(2)), right + column, middle, colour);
    }
  });
}

function drawLearning(frame) {
  drawSignals(frame);
  byId("signal-title").textContent = `Each node's signal x and its drive, last ${Number(frame.span_s.toPrecision(2))} s`;
  byId("learnt").value = frame.progress;
  byId("verdict").textContent = byId("verdict").className = "";
  byId("reason").textContent = `Learning the nodes: ${frame.step}, ${Math.round(100 * frame.progress)} % done. They are not coupled yet.`;
  byId("health").textContent = `${frame.time_s.toFixed(1)} s of learning, ${frame.missed} slots missed`;
}

function drawRun(frame) {
  (isOfARing(frame) ? drawRing : drawPhaseCircle)(frame);
  byId("ring").classList.toggle("steerable", hasATarget(frame));
  byId("phase-title").textContent = hasATarget(frame) ? "Phases (click to move the chimera)" : isOfARing(frame) ? "Phases" : "Phases, ahead of node 1";
  byId("profile-title").textContent = isOfARing(frame) ? "Mean phase velocity" : "Mean frequency in Hz";
  drawProfile(frame);
  drawMap(frame);
  drawTraces("order", [[each => each.order, BLUE]], 0, 1);
  drawOutputs(frame);
  drawTrims(frame);
  byId("verdict").textContent = frame.mode === 1 ? "rescuing" : frame.verdict;
  byId("pattern").textContent = [frame.pattern?.replace("_", " "), frame.heads > 1 && `${frame.heads} heads`, frame.drift && `${frame.drift.toPrecision(2)} nodes/s`].filter(Boolean).join(", ");
  byId("pattern").hidden = !frame.pattern;
  byId("verdict").className = frame.verdict === "pinned" ? "pinned" : "";
  byId("reason").textContent = frame.reason;
  byId("health").textContent = `${frame.time_s.toFixed(1)} s, tick ${frame.tick}, |Z| ${frame.order.toFixed(2)}
    ${frame.missed} slots missed, ${frame.dropped} rows dropped
    worst now: late ${frame.lateness_us} µs, compute ${frame.compute_us} µs`;
}

function draw() {
  const frame = frames.at(-1);
  document.body.classList.toggle("learning", isOfLearning(frame));
  (isOfLearning(frame) ? drawLearning : drawRun)(frame);
  offerControls(frame);
  byId("simulated").hidden = !frame.simulated;
}

function inWords([key, value]) {
  if (key === "stop" && value) return "asked to stop";
  if (key === "kick") return `kick node ${value?.node} by ${value?.turns} turns`;
  return `${key} ${typeof value === "object" ? JSON.stringify(value) : value}`;
}

function listEvents(events) {
  byId("events").replaceChildren(...events.slice(-4).map(({ number, unix_s, tick, source, ...command }) => {
    const item = document.createElement("li");
    item.textContent = (isOfLearning(frames.at(-1)) ? "" : `tick ${tick}: `) + Object.entries(command).map(inWords).join(", ");
    return item;
  }));
}

// What stands beside the stop button. Only the run's own ending can say that the outputs are parked.
function ofTheOutputs(over, heard) {
  if (over && parked) return "This run has ended, and parked its outputs.";
  if (over && parked === false) return "THE OUTPUTS COULD NOT BE PARKED. Switch the circuit off.";
  return `${stopReply} ${heard && !over ? "The outputs are live." : "The outputs may be live: look at the rig itself."}`;
}

function showStatus() {
  const frame = frames.at(-1), silentMs = performance.now() - heardAt;
  const stale = silentMs > STALE_MS + 1000 * (frame?.row_s ?? 0);  // A slow rig is not silent between two of its rows.
  const over = ENDINGS.includes(state), heard = state === "running" && !stale;
  const later = served ? "A later run shows here only once it reports." : "This page will not show a later run.";
  const why = over ? `The run is over (${state})${because && (!parked || state === "fault") ? `: ${because.replace(/\.$/, "")}` : ""}. ${later}`
    : `${served ? "The rig or the broker is silent." : "The page's server is gone."} A run may still be going on.`;
  byId("state").textContent = heard && isOfLearning(frame) ? "learning" : over || heard || state === "waiting" ? state : "no contact";
  byId("parking").textContent = ofTheOutputs(over, heard);
  byId("parking").className = (over ? parked : heard && !stopReply) ? "" : "doubtful";
  byId("stale").hidden = !stale;
  byId("stale").textContent = `No new data for ${Math.round(silentMs / 1000)} s. ${why}`;
  document.body.classList.toggle("stale", stale);
}

async function poll() {
  let news = null;
  try {
    news = await (await fetch(`frames?after=${count}`, { signal: AbortSignal.timeout(3000) })).json();
  } catch {
    // showStatus tells the user.
  }
  served = news !== null;
  setTimeout(poll, served ? 100 : 1000);
  if (!served) return;
  ({ count, token, state, parked = null, because = "" } = news);
  byId("rig").textContent = document.title = news.rig || "tweezer";
  listEvents(news.events);
  if (news.frames.length) {
    const newest = news.frames.at(-1);
    if (newest.run !== frames.at(-1)?.run) stopReply = "";
    frames = isOfLearning(newest) ? [newest]
      : frames.concat(news.frames).filter(each => each.run === newest.run && !isOfLearning(each)).slice(-KEPT);
    heardAt = performance.now();
    draw();
  }
}

async function post(command) {
  try {
    const request = { method: "POST", headers: { "X-Token": token }, body: JSON.stringify(command) };
    return await (await fetch("command", request)).json();
  } catch {
    return { ok: false, reason: "there was no answer" };
  }
}

async function send(subject, command) {
  byId("answer").textContent = `${subject}: sending…`;
  const answer = await post(command);
  byId("answer").textContent = `${subject}: ${answer.ok && !answer.learning ? `applied at tick ${answer.tick}` : answer.reason}`;
}

async function askToStop() {
  stopReply = "Asked to stop; not confirmed yet.";
  const answer = await post({ stop: true });
  if (!answer.ok) stopReply = `The stop was not confirmed (${answer.reason}).`;
}

byId("ring").onclick = event => {
  if (!frames.length || !hasATarget(frames.at(-1))) return;
  const box = event.target.getBoundingClientRect(), n = frames.at(-1).n;
  const x = event.clientX - box.left - box.width / 2, y = box.top + box.height / 2 - event.clientY;
  if (Math.hypot(x, y) < 0.15 * box.height) return;
  const turn = (Math.atan2(x, y) / (2 * Math.PI) + 1) % 1;
  send("Target", { target: Math.round(2 * (0.5 + turn * n)) / 2 });
};
byId("gains").onsubmit = event => {
  event.preventDefault();
  const command = gainsAct(frames.at(-1) ?? {}) ? { ks: event.target.ks.valueAsNumber, ka: event.target.ka.valueAsNumber } : {};
  const settings = [...event.target.querySelectorAll(".setting input")];
  if (settings.length) command.params = Object.fromEntries(settings.map(each => [each.name.replace("param_", ""), each.valueAsNumber]));
  send("Settings", command);
};
byId("coupling").onsubmit = event => {
  event.preventDefault();
  send("Strength", { strength: event.target.strength.valueAsNumber });
};
byId("kicks").onsubmit = event => {
  event.preventDefault();
  send("Kick", { kick: { node: event.target.node.valueAsNumber, turns: event.target.turns.valueAsNumber } });
};
byId("notes").onsubmit = event => {
  event.preventDefault();
  send("Note", { note: event.target.note.value });
  event.target.reset();
};
byId("rescue").onchange = event => send("Rescue", { rescue: event.target.checked });
byId("stop").onclick = askToStop;
setInterval(showStatus, 100);
poll();

// The live page's words and controls, and its contact with the rig.
"use strict";
const KEPT = 600, STALE_MS = 2000, PATIENCE_MS = 3000, RETRY_MS = 1000;
const ENDINGS = ["completed", "stopped", "fault", "crashed"];
let frames = [], told = { state: "waiting", count: 0, events: [] }, served = true, stopReply = "", undrawn = false;
let heardAt = Date.now();  // Other clocks stand still while a phone sleeps.
const timesOfEvents = new Map();
const isOfLearning = frame => frame?.step !== undefined;

// Text that is set again could not be selected, and a screen reader would repeat it.
function write(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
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

function describeLearning(frame) {
  byId("learnt").value = frame.progress;
  byId("verdict").textContent = byId("verdict").className = "";
  write("reason", `Learning the nodes: ${frame.step}, ${Math.round(100 * frame.progress)} % done. They are not coupled yet.`);
  write("health", `${frame.time_s.toFixed(1)} s of learning, ${frame.missed} slots missed`);
}

function describeRun(frame) {
  const verdict = frame.mode === 1 ? "rescuing" : frame.verdict === "pinned" && frame.unheld ? "not held" : frame.verdict;
  write("verdict", verdict);
  byId("verdict").className = verdict === "pinned" ? "pinned" : frame.unheld ? "unheld" : "";
  write("pattern", [frame.pattern?.replace("_", " "), frame.heads > 1 && `${frame.heads} heads`, frame.drift && `${frame.drift.toPrecision(2)} nodes/s`].filter(Boolean).join(", "));
  write("reason", `${frame.unheld ?? ""} ${frame.reason}`);
  write("health", `${frame.time_s.toFixed(1)} s, tick ${frame.tick}
    ${frame.missed} slots missed, ${frame.dropped} rows dropped
    worst now: late ${frame.lateness_us} µs, compute ${frame.compute_us} µs`);
}

function describe(frame) {
  document.body.classList.toggle("learning", isOfLearning(frame));
  (isOfLearning(frame) ? describeLearning : describeRun)(frame);
  offerControls(frame);
  byId("simulated").hidden = !frame.simulated;
}

// The browser leaves this undone while the tab is hidden.
function drawSoon() {
  if (undrawn || !frames.length) return;
  undrawn = true;
  requestAnimationFrame(() => {
    undrawn = false;
    if (isOfLearning(frames.at(-1))) plotLearning(frames.at(-1));
    else plotRun(frames);
  });
}

function inWords([key, value]) {
  if (key === "stop" && value) return "asked to stop";
  if (key === "kick") return `kick node ${value?.node} by ${value?.turns} turns`;
  return `${key} ${typeof value === "object" ? JSON.stringify(value) : value}`;
}

// An event has a tick and a time of day. Ticks tell the run's time only as long as none was missed.
function timeOf({ number, tick, unix_s }, frame) {
  if (!timesOfEvents.has(number)) {
    const byClock = frame.time_s - (frame.unix_us / 1e6 - unix_s), byTicks = frame.time_s * tick / Math.max(frame.tick, 1);
    timesOfEvents.set(number, tick && frame.missed ? Math.max(byClock, 0) : byTicks);
  }
  return timesOfEvents.get(number);
}

function listEvents(events, frame) {
  byId("events").replaceChildren(...events.slice(-4).map(event => {
    const { number, unix_s, tick, source, ...command } = event, item = document.createElement("li");
    const when = frame?.tick ? `${timeOf(event, frame).toFixed(1)} s: ` : "";
    item.textContent = when + Object.entries(command).map(inWords).join(", ");
    return item;
  }));
}

// What stands beside the stop button. Only the run's own ending can say that the outputs are parked.
function ofTheOutputs(over, heard) {
  if (over && told.parked) return "This run has ended, and parked its outputs.";
  if (over && told.parked === false) return "THE OUTPUTS COULD NOT BE PARKED. Switch the circuit off.";
  return `${stopReply} ${heard ? "The outputs are live." : "The outputs may be live: look at the rig itself."}`;
}

function whereTheReportIs() {
  const { report, folder } = told, command = `tweezer analyze "${folder || "FOLDER"}"`;
  if (!report) return `Its folder is on the rig's computer${folder ? `, at ${folder}` : ""}. If that has no report.html, make one there with: ${command}`;
  if (report === "ready") return `It is report.html in ${folder}`;
  if (report === "awaited" && served) return `Its folder is ${folder}. Waiting for a report…`;
  return `Its folder is ${folder}. For a report, run: ${command}`;
}

function whyUnheard(silentMs) {
  const cause = !served ? "The page's server does not answer." : told.report ? "The run is silent." : "The rig or the broker is silent.";
  const record = told.folder ? ` The run's folder is ${told.folder}` : "";
  if (told.state === "waiting" && served) return "No run has been heard of yet.";
  return `No new data for ${Math.round(silentMs / 1000)} s. ${cause} This page cannot tell whether a run is going on, and keeps trying.${record}`;
}

function showStatus() {
  const frame = frames.at(-1), silentMs = Date.now() - heardAt, { state, parked, because } = told;
  const stale = silentMs > STALE_MS + 1000 * (frame?.row_s ?? 0);  // A slow rig is not silent between two of its rows.
  // A local page shows one run only. Without the server of any other, a later run may have begun unseen.
  const over = ENDINGS.includes(state) && (served || "report" in told), heard = state === "running" && served && !stale;
  const unheard = !over && !heard && (stale || state !== "waiting" || !served);
  write("state", unheard && (state !== "waiting" || !served) ? "no contact" : heard && isOfLearning(frame) ? "learning" : state);
  write("parking", ofTheOutputs(over, heard));
  byId("parking").className = (over ? parked : heard && !stopReply) ? "" : "doubtful";
  byId("stop").disabled = over && "report" in told;
  byId("stale").hidden = !unheard;
  write("stale", unheard ? whyUnheard(silentMs) : "");
  byId("reason").hidden = over;
  Object.assign(byId("outcome"), { hidden: !over, className: state });
  const why = because && (!parked || state === "fault") ? `: ${because.replace(/\.$/, "")}` : "";
  write("over", `${told.report ? "The run" : "The last run that this rig told of"} is over (${state})${why}.`);
  write("where", whereTheReportIs());
  document.body.classList.toggle("live", heard);
  document.body.classList.toggle("unheard", unheard);
}

function takeIn(fresh) {
  write("rig", document.title = told.rig || "tweezer");
  if (fresh.length) {
    const newest = fresh.at(-1);
    if (newest.run !== frames.at(-1)?.run) {
      stopReply = "";
      timesOfEvents.clear();
    }
    frames = isOfLearning(newest) ? [newest]
      : frames.concat(fresh).filter(each => each.run === newest.run && !isOfLearning(each)).slice(-KEPT);
    heardAt = Date.now() - 1000 * told.age_s;
    describe(newest);
    drawSoon();
  }
  listEvents(told.events, frames.at(-1));
}

// The server ends with the run, so the link leads to a copy that the browser keeps.
async function fetchReport() {
  const answer = await fetch("report");
  if (answer.ok) Object.assign(byId("report"), { href: URL.createObjectURL(await answer.blob()), hidden: false });
}

// The server answers when it has news, or after a moment. So this needs no pause, unless it fails.
async function poll() {
  let news = null;
  try {
    news = await (await fetch(`frames?after=${told.count}`, { signal: AbortSignal.timeout(PATIENCE_MS) })).json();
    if (news.report === "ready") await fetchReport();
  } catch {
    // showStatus tells the user.
  }
  served = news !== null;
  if (!served) return setTimeout(poll, RETRY_MS);
  const { frames: fresh, ...rest } = news;
  told = rest;
  if (!["ready", "none"].includes(told.report)) poll();
  takeIn(fresh);
  showStatus();
}

async function post(command) {
  try {
    const request = { method: "POST", headers: { "X-Token": told.token }, body: JSON.stringify(command) };
    return await (await fetch("command", request)).json();
  } catch {
    return { ok: false, reason: "there was no answer" };
  }
}

async function send(subject, command) {
  byId("answer").textContent = `${subject}: sending…`;
  const answer = await post(command);
  byId("answer").textContent = `${subject}: ${answer.ok && !answer.learning ? "applied." : answer.reason}`;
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
onresize = drawSoon;
setInterval(showStatus, 100);
poll();

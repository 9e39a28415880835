"use strict";

const POLL_MS = 50;
const SLIDER_MS = 150;
let state = {}, sliderMoved = false, steerTimer;
const drawn = {};

function send(name, value = null) {
  fetch("command", { method: "POST", body: JSON.stringify({ name, value }) }).catch(() => {});
}

// A user's own estimator may give an angle and nothing else.
const withStd = (angle, std) => `${angle.toFixed(2)}°` + (std === null ? "" : ` ± ${std.toFixed(2)}°`);

function describe(user) {
  const parts = [], interval = (low, high) => `95 % interval ${low.toFixed(2)}° to ${high.toFixed(2)}°`;
  if (user.aoa_low_deg !== null && user.aoa_high_deg !== null) parts.push(interval(user.aoa_low_deg, user.aoa_high_deg));
  if (user.snr_db !== null) parts.push(`SNR ${user.snr_db.toFixed(1)} dB`);
  if (user.echo_db !== null) parts.push(`echoes ${user.echo_db.toFixed(0)} dB`);
  if (user.aod_deg !== null) {
    const known = user.aod_low_deg !== null && user.aod_high_deg !== null;
    parts.push(`departure ${withStd(user.aod_deg, user.aod_std_deg)}` + (known ? ` (${interval(user.aod_low_deg, user.aod_high_deg)})` : ""));
  }
  for (const path of user.paths.slice(1)) parts.push(`further path at ${path.aoa_deg.toFixed(1)}°, ${path.gain_db.toFixed(1)} dB`);
  return parts.join(", ");
}

const BEAMSPACE_DB = 30;

function drawBeamspaceMap(pen, x, y) {
  const { levels_db, intervals, estimate, truth } = state.beamspace;
  const picture = new OffscreenCanvas(levels_db.length, levels_db[0].length), pixels = picture.getContext("2d");
  levels_db.forEach((column, across) => column.forEach((level, up) => {
    const share = 1 + level / BEAMSPACE_DB;
    pixels.fillStyle = `rgb(${255 * share} ${34 + 198 * share} ${78 - 20 * share})`;
    pixels.fillRect(across, column.length - 1 - up, 1, 1);
  }));
  pen.drawImage(picture, x(-90), y(90), x(90) - x(-90), y(-90) - y(90));
  for (const [[left, right], [low, high]] of intervals) {
    stroke(pen, [[left, low], [right, low], [right, high], [left, high], [left, low]].map(([a, d]) => [x(a), y(d)]), colour(2));
  }
  if (!truth.includes(null)) {
    const [across, up] = [x(truth[0]), y(truth[1])];
    stroke(pen, [[across - 6, up], [across + 6, up], [0, null], [across, up - 6], [across, up + 6]], "#000", 1.5);
  }
  if (!estimate.includes(null)) {
    const ring = Array.from({ length: 25 }, (_, n) => n * Math.PI / 12);
    stroke(pen, ring.map(turn => [x(estimate[0]) + 7 * Math.cos(turn), y(estimate[1]) + 7 * Math.sin(turn)]), colour(1), 2);
  }
}

function drawBeamspace() {
  const { arrivals, levels_db, intervals, estimate, truth, borrowed } = state.beamspace, isMap = levels_db[0].length > 1;
  if (isMap) {
    chart("beamspace", [], [-90, 90], [-90, 90], "Arrival angle (degrees)", "Departure angle (degrees)", [], drawBeamspaceMap);
  } else {
    const marks = [["estimate", estimate[0]], ["truth", truth[0]]].filter(mark => mark[1] !== null);
    chart("beamspace", [[arrivals, levels_db.flat(), colour(0)]], [-90, 90], [-BEAMSPACE_DB, 7], "Arrival angle (degrees)",
      "Under the peak (dB)", marks, (pen, x, y) => {
        pen.save();
        pen.fillStyle = colour(2) + "20";
        for (const [[low, high]] of intervals) pen.fillRect(x(low), y(0), x(high) - x(low), y(-BEAMSPACE_DB) - y(0));
        pen.restore();
      });
  }
  $("beamspace-text").textContent = (state.fix.users.length > 1 ? "User 1. " : "") + "Green is Algorithm 2's shrinking interval."
    + (isMap ? " The ring is the estimate" + (truth.includes(null) ? "." : ", and the cross the truth.") : "")
    + (borrowed ? " The slots' phases are those that ml fitted." : "");
}

function drawFix() {
  const users = state.fix.users, name = index => users.length > 1 ? `User ${index + 1}: ` : "";
  const angle = user => user.aoa_deg === null ? "no angle" : withStd(user.aoa_deg, user.aoa_std_deg);
  $("angle").textContent = users.map((user, index) => name(index) + angle(user)).join("\n");
  $("angle").className = users.length > 1 ? "many" : "";
  $("details").textContent = [`${state.fix.captures} captures`, ...users.map((user, index) => name(index) + describe(user))].join("\n");
  $("flags").replaceChildren(...state.flags.map(text => Object.assign(document.createElement("li"), { textContent: text })));
  dial(users);
  drawBeamspace();
  chart("likelihood", state.likelihoods.map((curve, index) => [...curve, colour(index)]), [-90, 90], [0, 100],
    "Arrival angle (degrees)", "Energy explained (%)");
  const times = state.history.map(entry => entry[0]), angles = state.history.flatMap(entry => entry[1]).filter(a => a !== null);
  chart("history", users.map((_, index) => [times, state.history.map(entry => entry[1][index]), colour(index)]),
    [times[0], Math.max(times.at(-1), times[0] + 5)], angles.length ? [Math.min(...angles) - 2, Math.max(...angles) + 2] : [-90, 90],
    "Time (s)", "Arrival angle (degrees)");
  const [offsets, levels] = state.spectrum, floor = 10 * Math.floor(Math.min(...levels) / 10);
  chart("spectrum", [[offsets, levels, colour(0)]], [offsets[0], -offsets[0]], [floor, 10 * Math.ceil(Math.max(...levels) / 10) + 20],
    `Offset from ${state.center_ghz.toFixed(4)} GHz (MHz)`, "Level (dBFS)", state.marks);
  chart("beams", state.beams.map(([slot, gains]) => [state.beam_angles, gains, colour(slot)]), [-90, 90],
    [-20, 5 * Math.ceil(Math.max(1, ...state.beams.flatMap(beam => beam[1])) / 5)], "Arrival angle (degrees)", "Gain over one element (dB)");
}

function drawScan() {
  const { ghz, on_air, received, marks, text } = state.scan;
  $("band").hidden = false;
  chart("band", [[ghz, received, "#c4c4c4", 1], [ghz, on_air, colour(0), 1]], [ghz[0], ghz.at(-1)],
    [-5, 10 * Math.ceil(Math.max(...received) / 10) + 15], "Frequency (GHz)", "Over the noise (dB)", marks);
  $("band-text").textContent = ["Blue is on air. Grey has the receiver's spurs and images too.", ...text].join("\n");
}

function drawPattern() {
  const found = state.pattern, top = 5 * Math.ceil(Math.max(...found.level_db, ...found.difference_db) / 5);
  const lines = [[found.predicted_db, colour(0) + "40", 6], [found.predicted_difference_db, colour(1) + "40", 6],
    [found.level_db, colour(0)], [found.difference_db, colour(1)]];
  $("pattern").hidden = false;
  chart("pattern", lines.filter(([levels]) => levels).map(line => [found.angles_deg, ...line]),
    [found.angles_deg[0], found.angles_deg.at(-1)], [top - 45, top], "Steering angle (degrees)", "Level (dBFS at 0 dB of gain)");
  $("pattern-text").textContent = `Blue is the sum, orange the difference, and pale the prediction.\n${found.text}`;
}

function drawBeam() {
  const beam = state.beam, sources = state.fix.users.filter(user => user.aoa_deg !== null).map(user => ["source", user.aoa_deg]);
  const ratio = beam.sir_db === null ? "" : `, ${beam.sir_db.toFixed(1)} dB over the other sources`;
  $("level").textContent = `At ${beam.angle_deg.toFixed(1)}°: ${beam.level_db.toFixed(1)} dBFS, a gain of ${beam.gain_db.toFixed(1)} dB${ratio}`
    + (beam.made_from === "response" ? ". Made from the measured response, so this gain is no check of the angle." : "");
  chart("held", [[state.beam_angles, beam.gains_db, colour(0)]], [-90, 90], [-30, 10 * Math.ceil(Math.max(...beam.gains_db) / 10) + 10],
    "Arrival angle (degrees)", "Predicted gain (dB)", [...sources, ...beam.nulls_deg.map(angle => ["null", angle])]);
}

// Each part is drawn again only when what it shows has changed.
function draw(everything = false) {
  $("held").hidden = $("level").hidden = !state.beam;
  const parts = [[drawFix, state.fix && state.fixes], [drawScan, state.scan], [drawPattern, state.pattern], [drawBeam, state.beam]];
  for (const [part, shown] of parts) {
    const version = JSON.stringify(shown);
    if (shown && (everything || drawn[part.name] !== version)) part();
    drawn[part.name] = version;
  }
}

function steer() {
  const nulls = $("nulls").value.replaceAll("−", "-").split(/[\s,;°]+/).filter(Boolean).map(Number);
  const valid = nulls.length <= 8 && nulls.every(angle => Math.abs(angle) <= 90);
  $("nulls").setCustomValidity(valid ? "" : "Give up to 8 angles from -90 to 90, such as -30, 25.");
  if (!$("nulls").reportValidity()) return;
  const angle_deg = $("mode").value === "source" ? null : +$("steering").value;
  send("steer", $("mode").value === "off" ? null : { angle_deg, nulls_deg: nulls, taper: $("taper").value });
}

function showFault(text) {
  $("fault").textContent = text;
  $("fault").hidden = !text;
}

// A page that is opened while a beam is held starts from that beam.
function showSteering({ angle_deg, nulls_deg, taper }) {
  $("mode").value = angle_deg === null ? "source" : "angle";
  $("steering").value = angle_deg ?? 0;
  $("nulls").value = nulls_deg.join(", ");
  $("taper").value = taper;
}

function drawControls() {
  document.body.className = (state.running ? "" : "stopped") + (state.fix ? "" : " no-fix");
  $("run").textContent = state.running ? "Stop" : "Start";
  $("record").textContent = state.recording ? "Stop recording" : "Record";
  $("record").disabled = !state.running;
  if (!$("scheme").length) $("scheme").append(...state.schemes.map(scheme => new Option(scheme)));
  if (document.activeElement !== $("scheme")) $("scheme").value = state.scheme;
  $("about").textContent = state.about[$("scheme").value] ?? "";
  if (!$("taper").length) {
    $("taper").append(...state.tapers.map(taper => new Option(taper)));
    if (state.steering) showSteering(state.steering);
  }
  $("scan").disabled = Boolean(state.recording || state.busy);
  $("sweep").disabled = !state.running || Boolean(state.busy);
  $("steered").value = `${$("steering").value}°`;
  $("bench").textContent = state.bench;
  document.title = `${state.bench} - phaser-testbed`;
  $("mover").hidden = !state.simulated;
  if (!sliderMoved && typeof state.true_deg === "number") $("source").value = state.true_deg;
  $("placed").value = `${$("source").value}°`;
  $("status").textContent = (state.busy ? `${state.busy} ...` : `${state.fixes} fixes`) + (state.recording ? `, recording to ${state.recording}` : "");
  showFault(state.fault);
}

async function poll() {
  let fresh;
  try {
    fresh = await (await fetch("state")).json();
  } catch {
    document.body.className = "stopped";
    showFault("No contact with testbed live. Is it still running?");
  }
  setTimeout(poll, fresh ? POLL_MS : 1000);
  if (!fresh) return;
  state = fresh;
  drawControls();
  draw();
}

$("run").onclick = () => send(state.running ? "stop" : "start");
$("record").onclick = () => send("record", !state.recording);
$("scheme").onchange = event => { send("scheme", event.target.value); event.target.blur(); };
$("source").oninput = event => { sliderMoved = true; send("place", +event.target.value); };
$("scan").onclick = () => send("scan");
$("sweep").onclick = () => send("pattern", $("taper").value);
$("mode").onchange = $("taper").onchange = $("nulls").onchange = steer;
$("steering").oninput = () => {
  $("mode").value = "angle";
  clearTimeout(steerTimer);
  steerTimer = setTimeout(steer, SLIDER_MS);
};
onresize = () => draw(true);
poll();

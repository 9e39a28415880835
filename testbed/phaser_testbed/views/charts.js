// Drawing on the live page's canvases.
"use strict";

const COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"];
const MARKS = { source: ["#D55E00", 0], neighbour: ["#a8437c", 2], spur: ["#555", 1], image: ["#007a58", 2], null: ["#555", 1],
  estimate: ["#D55E00", 0], truth: ["#000", 1] };
const $ = id => document.getElementById(id);
const colour = index => COLOURS[index % COLOURS.length];

function surface(id) {
  const canvas = $(id), width = canvas.clientWidth, height = canvas.clientHeight;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: "12px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
  return [pen, width, height];
}

// A point whose y is null breaks the line.
function stroke(pen, points, style, width = 1) {
  pen.beginPath();
  let down = false;
  for (const [x, y] of points) {
    if (y !== null) pen[down ? "lineTo" : "moveTo"](x, y);
    down = y !== null;
  }
  Object.assign(pen, { strokeStyle: style, lineWidth: width });
  pen.stroke();
}

function ticks([low, high]) {
  const rough = (high - low) / 6, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 3, 5, 10].find(n => n * power >= rough), found = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) found.push(+(n * step).toFixed(6));
  return found;
}

// A line is [xs, ys, colour, width]. A mark is [kind, x], and is drawn with its name at the top.
// `under` draws beneath them, and is given the pen and the functions from values to pixels.
function chart(id, lines, xRange, yRange, xLabel, yLabel, marks = [], under = () => {}) {
  const [pen, width, height] = surface(id), left = 52, right = width - 14, top = 8, bottom = height - 38;
  const x = value => left + (right - left) * (value - xRange[0]) / (xRange[1] - xRange[0]);
  const y = value => bottom - (bottom - top) * (Math.max(value, yRange[0]) - yRange[0]) / (yRange[1] - yRange[0]);
  for (const tick of ticks(xRange)) {
    stroke(pen, [[x(tick), top], [x(tick), bottom]], "#e3e3e3");
    pen.fillText(tick, x(tick), bottom + 11);
  }
  for (const tick of ticks(yRange)) {
    stroke(pen, [[left, y(tick)], [right, y(tick)]], "#e3e3e3");
    pen.fillText(tick, left - 17, y(tick));
  }
  under(pen, x, y);
  for (const [xs, ys, style, thickness = 1.5] of lines) {
    stroke(pen, xs.map((value, n) => [x(value), ys[n] === null ? null : y(ys[n])]), style, thickness);
  }
  const named = [];
  for (const [kind, value] of marks) {
    const [style, row] = MARKS[kind], level = top + 7 + 13 * row;
    pen.setLineDash([2, 3]);
    stroke(pen, [[x(value), level + 7], [x(value), bottom]], style);
    pen.setLineDash([]);
    pen.fillStyle = style;
    if (!named.some(([other, at]) => other === row && Math.abs(at - x(value)) < 42)) pen.fillText(kind, x(value), level);
    named.push([row, x(value)]);
  }
  pen.fillStyle = "#000";
  pen.fillText(xLabel, (left + right) / 2, height - 9);
  pen.rotate(-Math.PI / 2);
  pen.fillText(yLabel, -(top + bottom) / 2, 8);
}

function dial(users) {
  const [pen, width, height] = surface("dial"), radius = Math.max(Math.min(width / 2 - 36, height - 40), 0);
  const centre = [width / 2, height - 12], turn = angle => (angle - 90) * Math.PI / 180;
  const at = (angle, r) => [centre[0] + r * Math.cos(turn(angle)), centre[1] + r * Math.sin(turn(angle))];
  stroke(pen, Array.from({ length: 181 }, (_, n) => at(n - 90, radius)), "#999");
  for (let angle = -90; angle <= 90; angle += 10) {
    stroke(pen, [at(angle, radius - (angle % 30 ? 5 : 11)), at(angle, radius)], "#999");
    if (angle % 30 === 0) pen.fillText(`${angle}°`, ...at(angle, radius + 18));
  }
  const pathsOf = user => user.paths.length || user.aoa_deg === null ? user.paths : [user];
  users.forEach((user, index) => pathsOf(user).forEach((path, rank) => {
    const spread = 2 * path.aoa_std_deg, length = radius * (rank ? 0.6 : 1);
    const [low, high] = rank || user.aoa_low_deg === null ? [path.aoa_deg - spread, path.aoa_deg + spread] : [user.aoa_low_deg, user.aoa_high_deg];
    pen.beginPath();
    pen.moveTo(...centre);
    pen.arc(...centre, length, turn(Math.max(low, -90)), turn(Math.min(high, 90)));
    pen.fillStyle = colour(index) + "55";
    pen.fill();
    stroke(pen, [centre, at(path.aoa_deg, length)], colour(index), rank ? 1 : 2);
  }));
}

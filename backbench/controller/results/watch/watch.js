// Asks the server for the run's state a few times a second, and shows it. The server escapes all text.
"use strict";

const POLL_MS = 250;
const LONGEST_REST_MS = 800;
const QUIET_S = 5;
const COLOURS = ["#0b3c6f", "#e08a00", "#00795c", "#56a8dc", "#c583ad", "#7a5c2e"];
const [INK, SOFT, GREY, BAD] = ["#1b2430", "#566272", "#cfd5dc", "#a8330a"];

const element = (id) => document.getElementById(id);
const tagColours = document.head.appendChild(document.createElement("style"));
const shownParts = {};
let state = null;
let stateText = "";
let roundSeenMs = 0;
let drawTimer = null;
let restUntilMs = 0;
let chosen = new Map(); // from a tag's id to its colour

function show(next) {
  const ids = (of) => of.charts.tags.map((tag) => tag.id);
  if (!state || String(ids(state)) !== String(ids(next))) {
    chosen = new Map(ids(next).length > COLOURS.length ? [] : ids(next).map((id, n) => [id, COLOURS[n]]));
  }
  if (state?.next_round !== next.next_round || state.state !== next.state) roundSeenMs = performance.now();
  state = next;
  for (const [id, html] of Object.entries(state.parts)) {
    if (shownParts[id] !== html) element(id).innerHTML = shownParts[id] = html;
  }
  document.title = `${state.name}: ${element("status").textContent.trim().toLowerCase()}`;
  document.querySelector("main").hidden = !state.next_round;
  drawSoon();
}

// The numbers show first. Charts rest between drawings, as the run may share this computer.
function drawSoon() {
  drawTimer ??= setTimeout(() => {
    const startMs = performance.now();
    drawTimer = null;
    draw();
    restUntilMs = performance.now() + Math.min(4 * (performance.now() - startMs), LONGEST_REST_MS);
  }, Math.max(30, restUntilMs - performance.now()));
}

function choose(id) {
  if (!chosen.delete(id)) {
    if (chosen.size === COLOURS.length) chosen.delete(chosen.keys().next().value);
    chosen.set(id, COLOURS.find((colour) => ![...chosen.values()].includes(colour)));
  }
  draw();
}

function draw() {
  tagColours.textContent = [...chosen].map(([id, colour]) => `[data-tag="${id}"] { --tag: ${colour}; }`).join("");
  if (!state?.next_round || !window.Plotly) return;
  const { run, tags } = state.charts;
  drawRun(run);
  element("tags-note").textContent = chosen.size ? "" : "click a tag's row to pick it out";
  plot("sinr-chart", tagLines(tags, "sinr_db"), tags[0].rounds, { autorangeoptions: { include: [10, 20] } });
  plot("harvest-chart", tagLines(tags, "harvest_percent"), tags[0].rounds, harvestAxis(tags), 100);
}

function drawRun(run) {
  const short = run.rounds.map((_, n) => n).filter((n) => run.is_short[n] && run.kbit_per_j[n] !== null);
  const crosses = {
    x: short.map((n) => run.rounds[n]),
    y: short.map((n) => run.kbit_per_j[n]),
    mode: "markers",
    marker: { symbol: "x-thin", size: 6, line: { color: BAD, width: 1.5 } },
    hoverinfo: "skip",
    cliponaxis: false,
  };
  const notes = [
    run.whole_kbit_per_j === null && "not counted in this run",
    run.rounds_per_point > 1 && `${run.rounds_per_point} rounds a point`,
    short.length && "× a tag not fed",
  ];
  element("run-note").textContent = notes.filter(Boolean).join(" · ");
  const traces = [line(run.rounds, run.kbit_per_j, COLOURS[0], ""), crosses];
  const top = 1.1 * Math.max(...run.kbit_per_j) || 1;
  plot("bits-chart", traces, [0, state.next_round - 1], { range: [0, top] }, run.whole_kbit_per_j);
}

// A tag near the antenna may harvest a hundred times its need, which would flatten the others.
function harvestAxis(tags) {
  const top = Math.max(100, ...tags.flatMap((tag) => tag.harvest_percent));
  return top > 500 ? { type: "log", dtick: top > 5000 ? 1 : "D2" } : { range: [0, 1.1 * top] };
}

// All tags that are not chosen share one grey trace, which keeps 64 of them quick.
function tagLines(tags, key) {
  const others = tags.filter((tag) => !chosen.has(tag.id));
  const grey = {
    x: others.flatMap((tag) => [...tag.rounds, null]),
    y: others.flatMap((tag) => [...tag[key], null]),
    mode: tags[0].rounds.length > 1 ? "lines" : "markers",
    line: { color: GREY, width: 1 },
    hoverinfo: "skip",
  };
  const named = tags.filter((tag) => chosen.has(tag.id));
  return [grey, ...named.map((tag) => line(tag.rounds, tag[key], chosen.get(tag.id), `tag ${tag.id}`))];
}

// The latest point has a marker. So has one between two gaps, or it would not show.
function line(x, y, color, name) {
  const size = y.map((_, n) => (n === y.length - 1 || (y[n - 1] == null && y[n + 1] == null) ? 6 : 0));
  const marker = { size, opacity: 1, line: { width: 0 } };
  const hovertemplate = "round %{x}: %{y}";
  return { x, y, name, mode: "lines+markers", line: { color, width: 1.8 }, marker, hovertemplate, cliponaxis: false };
}

function plot(id, traces, rounds, yaxis, level = null) {
  const axis = { fixedrange: true, zeroline: false, showline: true, linecolor: "#9aa5b1", gridcolor: "#e9edf2" };
  const [first, last] = [rounds[0], Math.max(rounds.at(-1), 5)];
  const rule = { type: "line", xref: "paper", x0: 0, x1: 1, y0: level, y1: level };
  const layout = {
    margin: { l: 44, r: 12, t: 8, b: 36 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: SOFT },
    showlegend: false,
    dragmode: false,
    xaxis: { ...axis, range: [first, last], nticks: 6, tickformat: ",d", title: { text: "Round", standoff: 4 } },
    yaxis: { ...axis, nticks: 6, tickformat: ",~r", ...yaxis },
    shapes: level === null ? [] : [{ ...rule, line: { color: INK, width: 1, dash: "dot" } }],
  };
  Plotly.react(element(id), traces, layout, { displayModeBar: false, responsive: true });
}

function showLoss(message) {
  element("lost").hidden = !message;
  if (element("lost").textContent !== message) element("lost").textContent = message;
  document.body.classList.toggle("is-lost", Boolean(message));
}

async function poll() {
  const startMs = performance.now();
  try {
    // A server that hangs must not leave a page that looks live. Its first answer reads the whole run.
    const signal = state ? AbortSignal.timeout(1e3 * QUIET_S) : null;
    const text = await (await fetch("state", { signal })).text();
    const next = JSON.parse(text);
    showLoss(next.error ? `The run cannot be read just now. ${next.error}` : "");
    if (!next.error && text !== stateText) show(next);
    stateText = text;
  } catch {
    showLoss("This page is out of date: backbench watch does not answer. The run itself may be going on.");
  }
  const quietS = (performance.now() - roundSeenMs) / 1e3;
  element("age").textContent = state?.state === "running" && quietS > QUIET_S ? `no round for ${Math.floor(quietS)} s` : "";
  setTimeout(poll, Math.max(POLL_MS / 2, POLL_MS - (performance.now() - startMs)));
}

// Not a click, which is lost when the row is replaced between press and release.
element("rows").addEventListener("mousedown", (event) => {
  const row = event.target.closest("tr");
  if (row) choose(Number(row.dataset.tag));
});
element("plotly").addEventListener("load", draw);
poll();

// Fetches the figures every two seconds, and says what they mean.

import { columnChart, followPointer, html, shareBars, showEmpty, timeChart, tradeoffChart, wearMap } from "./charts.js";
import { DAY_S, YEAR_S, clock, count, dailyBytes, duration, life, percent, quantity, shareUsed, size, sizeUnit, wear } from "./format.js";

const REFRESH_MS = 2000;
// The margin of the alert rule: the target is a long-run average, not a ceiling.
const TARGET_MARGIN = 0.02;
const CAUSES = {
  never_seen: ["Never seen", "The first request for it, or the first in a long while"],
  expired: ["Retention expired", "It was stored, and its retention ended. A lower miss target buys longer ones"],
  evicted: ["Evicted", "It was removed to make room. More capacity would help"],
  bypassed: ["Bypassed", "Last time, the policy chose not to write it"],
  stale: ["Stale", "It outlived the freshness that the origin gave it"],
  purged: ["Purged", "It was purged, or invalidated by an unsafe method"],
  corrupt: ["Corrupt", "The stored copy failed its checksum"],
};
const RESULTS = {
  hit: ["Hit", "Fresh, from flash"],
  stale: ["Stale", "From flash, past its freshness, as the origin or the client allowed"],
  revalidated: ["Revalidated", "From flash, after the origin confirmed it"],
  miss: ["Miss", "Cacheable, from the origin"],
  collapsed: ["Collapsed", "From a fetch that another request began"],
  partial: ["Partly stored", "A large object, some of whose slices had to be fetched"],
  pass: ["Pass", "Not cacheable, from the origin"],
  error: ["Error", "No upstream gave a response"],
  refused: ["Refused", "Malformed, past a limit, without a route, or in a loop"],
};

const byId = (id) => document.getElementById(id);
const sum = (values) => values.reduce((total, each) => total + each, 0);
let spanS = 300;
let latest = null;

function gained(earlier, later) {
  const [seconds, requests, cacheable, misses, host, cleaning, disk] = later.map((total, i) => total - earlier[i]);
  return { seconds, requests, cacheable, misses, host, cleaning, disk };
}

// The last sample is of this instant. So short an interval before it would plot as noise.
function evenSamples(history) {
  const length = (i) => history.at(i)[0] - history.at(i - 1)[0];
  const cutShort = history.length > 2 && length(-1) < length(-2) / 2;
  return cutShort ? history.toSpliced(-2, 1) : history;
}

function setTile(id, figure, remark, tone = "") {
  const tile = byId(id);
  tile.querySelector("strong").textContent = figure;
  tile.querySelector("p").textContent = remark;
  tile.dataset.tone = tone;
}

function showMissTile({ miss_target: target }, whole) {
  if (!whole.cacheable) return setTile("miss-tile", "–", "no cacheable requests");
  const ratio = whole.misses / whole.cacheable;
  if (target === null) return setTile("miss-tile", percent(ratio), `over the last ${duration(whole.seconds)}`);
  const [words, tone] =
    ratio <= target ? ["within", "good"] : ratio <= target + TARGET_MARGIN ? ["near", "good"] : ["above", "warn"];
  setTile("miss-tile", percent(ratio), `${words} the target of ${percent(target)}`, tone);
}

function showLifeTile({ dead, remaining_life_s: lifeS, whole_life_s: wholeLifeS, curve }) {
  if (dead) return setTile("life-tile", "Dead", "the device is worn out", "bad");
  if (lifeS === null) return setTile("life-tile", "–", "no wear to project from");
  const tone = lifeS < 30 * 86400 ? "bad" : lifeS < YEAR_S ? "warn" : "";
  setTile("life-tile", life(lifeS), `wear of ${wear(wholeLifeS)}, on the ${curve} curve`, tone);
}

function showDiskTile({ write_budget_bytes_per_s: budget, write_budget_remaining_bytes: unspent }, whole) {
  const rate = whole.seconds ? dailyBytes(whole.disk / whole.seconds) : "–";
  if (budget === null) return setTile("disk-tile", rate, `over the last ${duration(whole.seconds)}; no budget is set`);
  const left = unspent < 0 ? `overdrawn by ${size(-unspent)}` : `${size(unspent)} unspent`;
  setTile("disk-tile", rate, `budget ${dailyBytes(budget)}, ${left}`, unspent < 0 ? "bad" : "");
}

function showTiles(figures, samples) {
  const whole = gained(samples[0], samples.at(-1));
  showMissTile(figures, whole);
  showDiskTile(figures, whole);
  showLifeTile(figures);
  const recent = gained(samples.at(-2), samples.at(-1));
  const rate = (part) => quantity(part.seconds ? part.requests / part.seconds : 0);
  setTile("traffic-tile", rate(recent), `${rate(whole)} over the last ${duration(whole.seconds)}`);
  const { stored_bytes: stored, capacity_bytes: capacity } = figures;
  const onFlash = `${percent(stored / (capacity || 1))} of ${size(capacity)}`;
  const inMemory = figures.memory_capacity_bytes
    ? ` on flash; memory holds ${size(figures.memory_bytes)} of ${size(figures.memory_capacity_bytes)}`
    : "";
  setTile("stored-tile", size(stored), onFlash + inMemory);
}

function showHistory(figures, samples) {
  const timesS = samples.map(([timeS]) => timeS);
  const parts = samples.slice(1).map((sample, i) => gained(samples[i], sample));
  const timed = parts.every(({ seconds }) => seconds > 0);
  if (timed && parts.some(({ cacheable }) => cacheable)) {
    timeChart(byId("miss-chart"), {
      timesS,
      series: [{ name: "miss ratio", hue: "blue", values: parts.map((p) => (p.cacheable ? p.misses / p.cacheable : null)) }],
      goal: figures.miss_target === null ? null : { name: "target", value: figures.miss_target },
      format: percent,
      formatAxis: (share) => `${quantity(100 * share)}%`,
      description: "Miss ratio over time",
    });
  } else showEmpty(byId("miss-chart"), "No cacheable requests in this span");

  if (timed && parts.some(({ disk }) => disk)) showDiskChart(figures, timesS, parts);
  else showEmpty(byId("disk-chart"), "No writes in this span");
  if (timed && parts.some(({ host, cleaning }) => host + cleaning)) showWearChart(figures, timesS, parts);
  else showEmpty(byId("damage-chart"), "No writes in this span");
}

// A budget far above the line would flatten it against the axis.
const budgetLine = (budget, highest) => (budget !== null && budget < 10 * highest ? { name: "budget", value: budget } : null);

function showDiskChart({ write_budget_bytes_per_s: budget }, timesS, parts) {
  const rates = parts.map((p) => p.disk / p.seconds);
  // Plotted in one binary unit, so that the axis has round numbers.
  const [unitBytes, unit] = sizeUnit(DAY_S * Math.max(...rates));
  const inUnit = (bytesPerS) => (bytesPerS * DAY_S) / unitBytes;
  const values = rates.map(inUnit);
  timeChart(byId("disk-chart"), {
    timesS,
    series: [{ name: "written", hue: "blue", values }],
    goal: budgetLine(budget && inUnit(budget), Math.max(...values)),
    format: (value) => dailyBytes((value * unitBytes) / DAY_S),
    formatAxis: (value) => `${quantity(value)}\u00a0${unit}`,
    description: "Bytes a day to the real disk over time",
  });
}

function showWearChart({ endurance_damage: endurance, damage_budget_per_s: budget }, timesS, parts) {
  const yearly = (damagePerS) => (damagePerS * YEAR_S) / endurance;
  const series = [
    { name: "writes", hue: "orange", values: parts.map((p) => yearly(p.host / p.seconds)) },
    { name: "cleaning", hue: "blue", values: parts.map((p) => yearly(p.cleaning / p.seconds)) },
  ];
  timeChart(byId("damage-chart"), {
    timesS,
    series,
    goal: budgetLine(budget && yearly(budget), Math.max(...series.flatMap(({ values }) => values))),
    format: (share) => wear(YEAR_S / share),
    formatAxis: (share) => `${quantity(100 * share)}%`,
    // Wear that would take a thousand years to matter is drawn as next to none.
    least: 0.001,
    description: "Wear a year over time",
  });
}

const LIFE_TICKS = [[3600, "1 h"], [DAY_S, "1 d"], [30 * DAY_S, "30 d"], [YEAR_S, "1 y"], [10 * YEAR_S, "10 y"], [100 * YEAR_S, "100 y"], [1000 * YEAR_S, "1,000 y"]];

function showTradeoff({ tradeoff, present, policy }) {
  const [bytesHolder, lifeHolder] = [byId("tradeoff-bytes"), byId("tradeoff-life")];
  if (!present || tradeoff.length < 2) {
    for (const holder of [bytesHolder, lifeHolder]) showEmpty(holder, `No prediction from ${policy} so far`);
    return;
  }
  const draw = (holder, key, format, ticks, description) => {
    const plotted = (point, tip) => ({ ratio: point.miss_ratio, value: point[key], tip });
    const tip = (point) => `${percent(point.miss_ratio)} misses\n${dailyBytes(point.bytes_per_s)}\n${life(point.life_s)}`;
    tradeoffChart(holder, {
      points: tradeoff.map((point) => plotted(point, tip(point))),
      present: plotted(present, `lately ${percent(present.miss_ratio)}, ${format(present[key])}`),
      ticks,
      description,
    });
  };
  const all = [...tradeoff, present];
  // Powers of four are round in binary units. Six lines span a factor of 1,024.
  const top = Math.ceil(Math.log2(DAY_S * Math.max(...all.map((point) => point.bytes_per_s), 1 / 64)) / 2);
  const byteTicks = [5, 4, 3, 2, 1, 0].map((down) => 4 ** (top - down)).map((bytes) => [bytes / DAY_S, size(bytes)]);
  draw(bytesHolder, "bytes_per_s", dailyBytes, byteTicks, "Bytes a day against the miss ratio");
  const shortestS = Math.min(...all.map((point) => point.life_s), YEAR_S);
  const first = Math.max(LIFE_TICKS.findLastIndex(([lifeS]) => lifeS <= shortestS), 0);
  draw(lifeHolder, "life_s", life, LIFE_TICKS.slice(first), "Life of the flash against the miss ratio");
}

function showRetentions({ retention_bounds_s: boundsS, retention_counts: counts, bypasses }) {
  const writes = sum(counts);
  byId("retention-note").textContent =
    `${count(writes)} writes since the start; ${count(bypasses)} misses not written`;
  if (!writes) return showEmpty(byId("retention-chart"), "Nothing written yet");
  const columns = counts.map((value, i) => {
    const [from, to] = [boundsS[i - 1] ?? 0, boundsS[i]];
    const range = to ? `${duration(from)} to ${duration(to)}` : `Over ${duration(from)}`;
    return { name: to ? `≤${duration(to)}` : "more", value, tip: `${range}\n${count(value)} writes, ${percent(value / writes)}` };
  });
  const shown = Math.max(8, counts.findLastIndex((value) => value) + 1);
  columnChart(byId("retention-chart"), columns.slice(0, shown), "Writes by retention");
}

function showDevice(figures) {
  const grouped = figures.blocks_per_cell > 1 ? `; a square shows the most worn of ${figures.blocks_per_cell}` : "";
  byId("wear-note").textContent = `${count(figures.blocks)} blocks, ${count(figures.retired_blocks)} retired${grouped}`;
  wearMap(byId("wear-map"), figures);
  const totals = {
    "Objects stored": count(figures.objects),
    "Bodies written": size(figures.bytes_written),
    "Sent to the real disk": size(figures.disk_bytes_written),
    "Endurance used": shareUsed(figures.mean_wear_cycles / figures.endurance_cycles),
    "Expiries": count(figures.expiries),
    "Evictions": count(figures.evictions),
    "Origin errors": count(figures.origin_errors),
    "Write amplification": `${figures.write_amplification.toFixed(2)}×`,
    "Most worn ÷ mean": figures.mean_wear_cycles ? `${(figures.max_wear_cycles / figures.mean_wear_cycles).toFixed(2)}×` : "–",
  };
  const entry = ([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value));
  byId("totals").replaceChildren(...Object.entries(totals).map(entry));
}

function noticesFor(figures) {
  const requests = sum(Object.values(figures.results));
  const nothingCacheable = figures.results.pass >= 10 && !figures.history.at(-1)[2];
  return [
    figures.dead && ["bad", "The flash device is worn out. Every request now goes to the origin."],
    figures.target_unreachable && ["warn", "The target cannot be reached with this traffic and capacity. “Why requests miss” shows what stands in the way."],
    nothingCacheable && ["warn", "No response has been cacheable. Cache-Status says why for each; --default-lifetime helps if the origin states no freshness."],
    !requests && ["", `No requests yet. Send some to ${figures.listen}.`],
    requests && figures.warming_up && ["", "Warming up: everything is kept at least a minute until the policy has evidence."],
  ].filter(Boolean);
}

function showState(state, tone, notices) {
  byId("state").textContent = state;
  byId("state").dataset.tone = tone;
  document.body.classList.toggle("offline", state === "offline");
  // A screen reader announces every change here.
  if (byId("notices").textContent !== notices.map(([, text]) => text).join("")) {
    byId("notices").replaceChildren(...notices.map(([tone, text]) => html("p", { "data-tone": tone }, text)));
  }
}

function show(figures) {
  const samples = evenSamples(figures.history);
  document.title = `darecache ${figures.listen}`;
  byId("about").textContent =
    `${figures.listen} · ${figures.policy} · ${figures.curve} damage · up ${duration(figures.uptime_s)}`;
  byId("version").textContent = `darecache ${figures.version}`;
  showTiles(figures, samples);
  showHistory(figures, samples);
  shareBars(byId("causes"), figures.misses, CAUSES);
  shareBars(byId("results"), figures.results, RESULTS);
  showTradeoff(figures);
  showRetentions(figures);
  showDevice(figures);
}

async function refresh() {
  const askedS = spanS;
  try {
    const response = await fetch(`page/figures.json?span=${askedS}`, { signal: AbortSignal.timeout(10000) });
    if (!response.ok) throw new Error(response.statusText);
    const figures = await response.json();
    if (askedS !== spanS) return;
    latest = figures;
  } catch {
    const since = latest ? ` These figures are from ${clock(latest.history.at(-1)[0], true)}.` : "";
    return showState("offline", "bad", [["bad", `darecache does not answer.${since} Still trying.`]]);
  }
  showState(...(latest.draining ? ["draining", "warn"] : ["live", "good"]), noticesFor(latest));
  show(latest);
}

async function keepRefreshing() {
  try {
    if (!document.hidden || !latest) await refresh();
  } finally {
    setTimeout(keepRefreshing, REFRESH_MS);
  }
}

const buttons = document.querySelectorAll("nav button");
for (const button of buttons) {
  button.addEventListener("click", () => {
    spanS = Number(button.dataset.span);
    for (const each of buttons) each.setAttribute("aria-pressed", each === button);
    refresh();
  });
}
addEventListener("resize", () => latest && show(latest));
followPointer(byId("tip"));
keepRefreshing();

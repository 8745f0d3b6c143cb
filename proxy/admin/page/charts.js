// Draws into the page. Whatever comes from the server goes in as text, never as markup.

import { clock, count, percent, quantity, shareUsed } from "./format.js";

const HEIGHT = 190;
const MARGIN = { left: 52, right: 8, top: 8, bottom: 22 };
const TIME_STEPS_S = [5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes, ...children) =>
  filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const label = (x, y, anchor, text) => svg("text", { x, y, "text-anchor": anchor }, text);
const legend = (entries) =>
  html("p", { class: "legend" }, ...entries.map((parts) => html("span", {}, ...parts)));
const swatch = (kind) => html("i", { class: kind });

export function showEmpty(holder, message) {
  holder.replaceChildren(html("p", { class: "empty" }, message));
}

// A picture with a scale from zero to a round number at or above `highest`.
function plot(holder, highest, format, description, leastStep = 0) {
  const width = holder.clientWidth;
  const rough = Math.max((highest || 1) / 5, leastStep);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const steps = Math.ceil((highest || 1) / step - 1e-9);
  const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, HEIGHT - MARGIN.bottom];
  const y = (value) => bottom - ((bottom - MARGIN.top) * value) / (steps * step);
  const picture = svg("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": description });
  for (let i = 0; i <= steps; i++) {
    const at = y(i * step);
    picture.append(
      svg("line", { class: "grid", x1: left, x2: right, y1: at, y2: at }),
      label(left - 6, at + 4, "end", format(i * step)),
    );
  }
  const sensor = (from, to, tip) =>
    svg("rect", { class: "sensor", x: from, width: to - from, y: MARGIN.top, height: bottom - MARGIN.top, "data-tip": tip });
  return { picture, left, right, bottom, y, sensor };
}

// Stretches of values without a gap. A null is an interval in which there was nothing to measure.
function stretches(values) {
  const found = [[]];
  values.forEach((value, i) => (value === null ? found.push([]) : found.at(-1).push(i)));
  return found.filter((stretch) => stretch.length);
}

// Each value of a series covers the interval between two neighbouring `timesS`.
export function timeChart(holder, { timesS, series, goal, format, formatAxis = format, description, least = 0 }) {
  const highest = Math.max(least, goal?.value ?? 0, ...series.flatMap(({ values }) => values));
  const { picture, left, right, bottom, y, sensor } = plot(holder, highest, formatAxis, description);
  const [startS, endS] = [timesS[0], timesS.at(-1)];
  const x = (timeS) => left + ((right - left) * (timeS - startS)) / (endS - startS);

  const stepS = TIME_STEPS_S.find((each) => x(startS + each) - left >= 70) ?? TIME_STEPS_S.at(-1);
  const zoneS = -60 * new Date().getTimezoneOffset();
  for (let atS = Math.ceil((startS + zoneS) / stepS) * stepS - zoneS; x(atS) < right - 16; atS += stepS) {
    picture.append(label(x(atS), HEIGHT - 5, "middle", clock(atS, stepS < 60)));
  }
  for (const { values, hue } of series.toReversed()) {
    for (const stretch of stretches(values)) {
      const [first, last] = [stretch[0], stretch.at(-1)];
      const [from, to] = [x(timesS[first]), x(timesS[last + 1])];
      const middles = stretch.map((i) => `${x((timesS[i] + timesS[i + 1]) / 2)},${y(values[i])}`);
      const points = `${from},${y(values[first])} ${middles.join(" ")} ${to},${y(values[last])}`;
      picture.append(
        svg("polygon", { class: `area ${hue}`, points: `${from},${bottom} ${points} ${to},${bottom}` }),
        svg("polyline", { class: `line ${hue}`, points }),
      );
    }
  }
  const entries = series.map(({ hue, name }) => [swatch(hue), name]);
  if (goal) {
    const at = y(goal.value);
    picture.append(svg("line", { class: "line goal", x1: left, x2: right, y1: at, y2: at }));
    entries.push([swatch("goal"), `${goal.name} ${format(goal.value)}`]);
  }
  timesS.slice(1).forEach((timeS, i) => {
    const rows = series.map(({ name, values }) => `${name}: ${values[i] === null ? "none" : format(values[i])}`);
    picture.append(sensor(x(timesS[i]), x(timeS), [clock(timeS, true), ...rows].join("\n")));
  });
  holder.replaceChildren(picture, legend(entries));
}

// A curve against the miss ratio, on a logarithmic scale. `ticks` are [value, label], rising.
export function tradeoffChart(holder, { points, present, ticks, description }) {
  const width = holder.clientWidth;
  const [left, right, bottom] = [MARGIN.left + 8, width - 2 * MARGIN.right, HEIGHT - MARGIN.bottom];
  const [lowest, highest] = [ticks[0][0], ticks.at(-1)[0]];
  const height = (value) => Math.log(Math.min(Math.max(value, lowest), highest) / lowest) / Math.log(highest / lowest);
  const y = (value) => bottom - (bottom - MARGIN.top) * height(value);
  const x = (ratio) => left + (right - left) * ratio;
  const picture = svg("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": description });
  for (const [value, text] of ticks) {
    picture.append(
      svg("line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) }),
      label(left - 6, y(value) + 4, "end", text),
    );
  }
  for (let share = 0; share <= 100; share += 20) picture.append(label(x(share / 100), HEIGHT - 5, "middle", `${share}%`));
  picture.append(
    svg("polyline", { class: "line blue", points: points.map(({ ratio, value }) => `${x(ratio)},${y(value)}`).join(" ") }),
    svg("circle", { class: "present orange", cx: x(present.ratio), cy: y(present.value), r: 5 }),
  );
  const rising = points.toSorted((a, b) => a.ratio - b.ratio);
  rising.forEach(({ ratio, tip }, i) => {
    const [from, to] = [rising[i - 1], rising[i + 1]].map((other) => x((ratio + (other?.ratio ?? ratio)) / 2));
    const frame = { x: from, width: Math.max(to - from, 2), y: MARGIN.top, height: bottom - MARGIN.top };
    picture.append(svg("rect", { class: "sensor", ...frame, "data-tip": tip }));
  });
  holder.replaceChildren(picture, legend([[swatch("blue"), "by miss ratio"], [swatch("dot orange"), present.tip]]));
}

export function columnChart(holder, columns, description) {
  const highest = Math.max(...columns.map(({ value }) => value));
  const { picture, left, right, bottom, y, sensor } = plot(holder, highest, quantity, description, 1);
  const pitch = (right - left) / columns.length;
  // Where there is no room to name every column, the tallest is among those named.
  const tallest = columns.findIndex(({ value }) => value === highest);
  columns.forEach(({ name, value, tip }, i) => {
    const from = left + i * pitch;
    const height = value && Math.max(1.5, bottom - y(value));
    picture.append(
      svg("rect", { class: "column", x: from + 0.12 * pitch, width: 0.76 * pitch, y: bottom - height, height, rx: 2 }),
      sensor(from, from + pitch, tip),
    );
    if ((i - tallest) % Math.ceil(54 / pitch) === 0) picture.append(label(from + pitch / 2, HEIGHT - 5, "middle", name));
  });
  holder.replaceChildren(picture);
}

// `meanings` gives each key of `counts` its label and its explanation.
export function shareBars(holder, counts, meanings) {
  const total = Object.values(counts).reduce((sum, each) => sum + each, 0);
  const rows = Object.entries(counts).map(([key, value]) => {
    const [name, meaning] = meanings[key] ?? [key, key];
    const bar = html("i", {});
    bar.style.width = percent(value / (total || 1));
    return html(
      "div",
      { class: value ? "" : "none", "data-key": key, "data-tip": meaning },
      html("span", {}, name),
      html("span", { class: "track" }, bar),
      html("span", { class: "figure" }, count(value)),
      html("span", { class: "figure" }, total ? percent(value / total) : "–"),
    );
  });
  holder.replaceChildren(...rows);
}

export function wearMap(holder, { wear_cells: cells, blocks_per_cell: group, blocks, endurance_cycles }) {
  const width = holder.clientWidth;
  const columns = Math.ceil(Math.max(width / 30, Math.sqrt((cells.length * width) / HEIGHT)));
  const pitch = width / columns;
  const gap = pitch > 12 ? 2 : 1;
  const picture = svg("svg", {
    viewBox: `0 0 ${width} ${pitch * Math.ceil(cells.length / columns)}`,
    role: "img",
    "aria-label": `Wear of ${count(blocks)} blocks`,
  });
  cells.forEach((wear, i) => {
    const kind = wear >= endurance_cycles ? "retired" : wear ? "worn" : "unworn";
    const name = group > 1 ? `Blocks ${i * group} to ${Math.min((i + 1) * group, blocks) - 1}` : `Block ${i}`;
    const cell = svg("rect", {
      class: `cell ${kind}`,
      x: (i % columns) * pitch,
      y: Math.floor(i / columns) * pitch,
      width: pitch - gap,
      height: pitch - gap,
      rx: gap,
      "data-tip": `${name}\n${shareUsed(wear / endurance_cycles)} of its endurance used`,
    });
    if (kind === "worn") cell.style.setProperty("--share", percent(wear / endurance_cycles));
    picture.append(cell);
  });
  const scale = ["0", swatch("ramp"), "100% of its endurance"];
  holder.replaceChildren(picture, legend([[swatch("unworn"), "unworn"], scale, [swatch("retired"), "worn out"]]));
}

export function followPointer(tip) {
  const show = ({ target, clientX, clientY }) => {
    const text = target.closest("[data-tip]")?.dataset.tip;
    tip.hidden = !text;
    if (!text) return;
    tip.textContent = text;
    tip.style.left = `${Math.min(clientX + 14, document.documentElement.clientWidth - tip.offsetWidth - 8)}px`;
    tip.style.top = `${Math.max(4, clientY - tip.offsetHeight - 10)}px`;
  };
  addEventListener("pointermove", show);
  addEventListener("pointerdown", show);
  addEventListener("scroll", () => (tip.hidden = true));
}

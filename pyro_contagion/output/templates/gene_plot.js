// A gene's curves, as a sparkline and as a plot with axes. report.js follows in the same script.
"use strict";
const MISSING = 255, INK = "#22272e", GREY = "#6b7280", FAINT = "#e9ecef";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("gene-data").textContent);
const bytes = atob(data.levels.bytes);
const firstTime = Math.min(...data.x), duration = Math.max(...data.x) - firstTime || 1;

function drawn(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

// Gene n's curves by name, as log2(normalised count + offset). A missing value is NaN.
function levelsOf(n) {
  const { parts, width, low, high } = data.levels;
  const level = (byte) => (byte === MISSING ? NaN : (low[n] + ((high[n] - low[n]) * byte) / (MISSING - 1)) / 100);
  return Object.fromEntries(Object.entries(parts).map(([name, [from, to]]) =>
    [name, Array.from({ length: to - from }, (_, i) => level(bytes.charCodeAt(n * width + from + i)))]));
}

// The middle and the span of some curves. The span has a floor, so that a flat gene looks flat.
function extent(curves) {
  const known = curves.flat().filter(Number.isFinite), low = Math.min(...known), high = Math.max(...known);
  return [(low + high) / 2, Math.max(high - low, 1.5)];
}

function trace(line, values, x, y) {
  const points = line.filter((t) => Number.isFinite(values[t])).map((t) => [x(t), y(values[t])]);
  return points.length ? `M${points.join("L")}h0` : "";
}

// The gene over its theme, with the conditions side by side.
function sparkline(n) {
  const height = 36, width = Math.max(130 / data.lines.length, 60), { mean, theme } = levelsOf(n);
  const [middle, span] = extent([mean, theme]), y = (value) => height / 2 - ((height - 6) * (value - middle)) / span;
  const svg = drawn("svg", { width: width * data.lines.length, height, "aria-hidden": true });
  for (const [values, stroke, weight, opacity] of [[theme, data.themes[data.theme[n]][1], 4, 0.5], [mean, INK, 1.2, 1]]) {
    const paths = data.lines.map((line, panel) =>
      trace(line, values, (t) => panel * width + 3 + ((width - 12) * (data.x[t] - firstTime)) / duration, y));
    svg.append(drawn("path", { d: paths.join(""), stroke, "stroke-width": weight, opacity }));
  }
  return svg;
}

// Round counts from 0 up, as finely spaced as the axis has room for.
function countTicks(low, high, y) {
  const { offset } = data.levels, level = (count) => Math.log2(count + offset);
  const first = Math.ceil(Math.log10(offset)), ticks = [];
  const steps = high - low < 3.5 ? [1, 1.5, 2, 3, 5, 7] : high - low < 8 ? [1, 2, 5] : [1];
  const round = Array.from({ length: 20 }, (_, i) => steps.map((step) => step * 10 ** (first + i)));
  for (const count of [0, ...round.flat()].filter((one) => level(one) >= low && level(one) <= high)) {
    if (!ticks.length || ticks.at(-1)[1] - y(level(count)) > 14) ticks.push([count, y(level(count))]);
  }
  return ticks;
}

// A panel for each condition, all on one scale.
function genePanels(n) {
  const levels = levelsOf(n), color = data.themes[data.theme[n]][1], several = data.lines.length > 1;
  const width = several ? 380 : 560, left = 68, top = several ? 24 : 8, bottom = top + 190, height = bottom + 42;
  const [middle, span] = extent(Object.values(levels)), low = middle - 0.55 * span, high = middle + 0.55 * span;
  const x = (t) => left + 12 + ((width - left - 40) * (data.x[t] - firstTime)) / duration;
  const y = (value) => bottom - ((bottom - top) * (value - low)) / (high - low);
  const text = (words, attributes) => drawn("text", { fill: INK, "text-anchor": "middle", ...attributes }, words);
  const path = (d, stroke, weight, more) => drawn("path", { d, stroke, "stroke-width": weight, ...more });
  return data.lines.map((line, panel) => {
    const svg = drawn("svg", { viewBox: `0 0 ${width} ${height}`, width, role: "img", "aria-label": "The gene over time" });
    for (const [count, at] of countTicks(low, high, y)) {
      const label = count.toLocaleString("en", { notation: count >= 1e5 ? "compact" : "standard", maximumSignificantDigits: 3 });
      svg.append(path(`M${left},${at}H${width - 10}`, FAINT, 1), text(label, { x: left - 5, y: at + 4, "text-anchor": "end", class: "count" }));
    }
    let free = -Infinity;
    for (const t of line) {
      const label = data.timed ? String(Number(data.x[t].toPrecision(6))) : data.epochs[t].slice(0, 14), half = 3.5 * label.length + 1;
      svg.append(path(`M${x(t)},${bottom}v4`, GREY, 1));
      if (x(t) - half < free) continue;
      svg.append(text(label, { x: x(t), y: bottom + 17 }));
      free = x(t) + half;
    }
    svg.append(
      path(`M${left},${top}V${bottom}H${width - 10}`, GREY, 1),
      text(data.axis, { x: (left + width) / 2, y: height - 7 }),
      text("normalised counts", { transform: `translate(12,${(top + bottom) / 2})rotate(-90)` }),
      text(several ? data.conditions[panel] : "", { x: (left + width) / 2, y: 15, "font-weight": 700 }),
      path(trace(line, levels.theme, x, y), color, 5, { opacity: 0.55, class: "theme" }),
      path(trace(line, levels.course ?? levels.mean, x, y), INK, 1.6, { class: "course" }),
    );
    for (const t of line.filter((one) => levels.lower?.[one] < levels.upper?.[one])) {
      svg.append(path(`M${x(t) - 3},${y(levels.lower[t])}h6h-3V${y(levels.upper[t])}h-3h6`, INK, 1));
    }
    (levels.libraries ?? levels.mean).forEach((value, j) => {
      const t = levels.libraries ? data.epoch[j] : j, name = levels.libraries ? data.libraries[j] : data.epochs[t];
      if (!line.includes(t) || !Number.isFinite(value)) return;
      const look = { r: 3, fill: GREY, "fill-opacity": 0.55, stroke: "#fff", "stroke-width": 0.5 };
      svg.append(drawn("circle", { cx: x(t), cy: y(value), ...look }, drawn("title", {}, name)));
    });
    return svg;
  });
}

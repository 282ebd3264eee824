// The gene table. It draws one page of rows at a time, and sets all text as text.
"use strict";
const PAGE = 15, MISSING = -32768, MOST_STEPS = 3;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("gene-data").textContent);
const names = data.name ?? data.id;
const folded = data.id.map((id, n) => [id.toLowerCase(), names[n].toLowerCase()]);
const curves = unpack(data.curves), profiles = unpack(data.profiles);
const collator = new Intl.Collator("en", { numeric: true });
const score = (n) => (data.theme[n] < 0 ? -1 : data.membership[n] * data.closeness[n]);
const dropped = new Map(
  Object.entries(data.dropped).flatMap(([why, ids]) => ids.map((id) => [id.toLowerCase(), [id, why]])),
);
let order = data.id.map((_, n) => n).sort((a, b) => score(b) - score(a));
let matches = order, page = 0;

function unpack(text) {
  return new DataView(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
}

function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

function drawn(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

function chip(k) {
  const [number, color, ink] = data.themes[k];
  const link = make("a", "chip", number);
  link.href = `#theme-${number}`;
  link.style.setProperty("--theme", color);
  link.style.setProperty("--on-theme", ink);
  return link;
}

// The gene over its theme, with the conditions side by side.
function sparkline(n) {
  const k = data.theme[n], height = 36, width = Math.max(130 / data.lines.length, 60);
  const read = (view, row) => data.x.map((_, t) => view.getInt16(2 * (row * data.x.length + t), true));
  const gene = read(curves, n), theme = read(profiles, k);
  const known = [...gene, ...theme].filter((value) => value !== MISSING);
  const low = Math.min(...known), high = Math.max(...known);
  const span = Math.max(high - low, 1.5 * data.steps); // so that a flat gene looks flat
  const start = Math.min(...data.x), length = Math.max(...data.x) - start || 1;
  const svg = drawn("svg", { width: width * data.lines.length, height, "aria-hidden": true });
  for (const [values, stroke, weight, opacity] of [[theme, data.themes[k][1], 4, 0.5], [gene, "#22272e", 1.2, 1]]) {
    const paths = data.lines.map((line, panel) => {
      const points = line.filter((t) => values[t] !== MISSING).map((t) => [
        panel * width + 3 + ((width - 12) * (data.x[t] - start)) / length,
        height / 2 - ((height - 6) * (values[t] - (low + high) / 2)) / span,
      ]);
      return points.length ? `M${points.join("L")}h0` : "";
    });
    svg.append(drawn("path", { d: paths.join(""), stroke, "stroke-width": weight, opacity }));
  }
  return svg;
}

function switches(n) {
  const steps = (data.switches[n] || []).map(([from, to, before, after]) =>
    make("span", "step", chip(from), ` ${data.epochs[before]} → `, chip(to), ` ${data.epochs[after]}`));
  if (steps.length <= MOST_STEPS) return steps;
  const rest = steps.splice(MOST_STEPS - 1), more = make("button", "link", `${rest.length} more`);
  more.addEventListener("click", () => more.replaceWith(...rest));
  return [...steps, more];
}

function placement(n) {
  const kind = data.placements[data.placement[n]] ?? "";
  const parts = kind === "between" ? ["between ", chip(data.theme[n]), " and ", chip(data.second[n])] : [kind];
  return data.changes?.[n] === 0 ? [...parts, " ", make("small", "quiet", "no clear change")] : parts;
}

function isPlaced(n, wanted) {
  return ["", data.placements[data.placement[n]], ["steady", "changing"][data.changes?.[n]]].includes(wanted);
}

function row(n) {
  const share = (values) => (values[n] < 0 ? "" : (values[n] / 100).toFixed(2));
  const labelled = data.theme[n] >= 0, name = make("td", "", names[n]);
  if (names[n] !== data.id[n]) name.append(" ", make("small", "", data.id[n]));
  name.title = data.id[n];
  const back = data.agreement ? [make("td", "number", labelled ? `${data.agreement[n]}%` : "")] : [];
  return make(
    "tr", "", name,
    make("td", "", labelled ? chip(data.theme[n]) : "none"),
    make("td", "", labelled ? sparkline(n) : "no counts"),
    make("td", "number", share(data.membership)),
    make("td", "number", share(data.closeness)),
    ...back,
    make("td", "number", data.count[n] < 0 ? "" : data.count[n].toLocaleString("en")),
    make("td", "", ...(data.share[n] >= 5 ? [chip(data.second[n]), ` ${share(data.share)}`] : [])),
    make("td", "", ...switches(n)),
    make("td", "", ...placement(n)),
  );
}

function show() {
  const first = page * PAGE, shown = matches.slice(first, first + PAGE);
  const [from, to, all] = [first + 1, first + shown.length, matches.length].map((n) => n.toLocaleString("en"));
  byId("gene-table").tBodies[0].replaceChildren(...shown.map(row));
  byId("found").textContent = shown.length ? `${from}–${to} of ${all}` : "No gene matches";
  byId("previous").disabled = page === 0;
  byId("next").disabled = first + PAGE >= matches.length;
}

// The whole query finds ids and names that contain it, and the words of a list those that equal them.
function filter() {
  const query = byId("search").value.trim().toLowerCase(), theme = byId("theme-filter").value;
  const words = new Set([query, ...query.split(/[\s,;]+/)]), switching = byId("switching").checked;
  const placed = byId("placement-filter").value;
  const allowed = order.filter((n) =>
    (theme === "" || data.theme[n] === Number(theme)) && isPlaced(n, placed) && (!switching || n in data.switches));
  const named = (n) => folded[n].some((text) => words.has(text));
  const partly = (n) => !named(n) && folded[n].some((text) => text.includes(query));
  matches = [...allowed.filter(named), ...allowed.filter(partly)];
  const left = [...words].filter((word) => dropped.has(word)).map((word) => dropped.get(word));
  byId("dropped").hidden = !left.length;
  byId("dropped").textContent = `Not fitted: ${left.map(([id, why]) => `${id} (${why})`).join("; ")}.`;
  page = 0;
  show();
}

function sort(button) {
  const key = button.dataset.sort, heading = button.parentElement, values = key === "id" ? names : data[key];
  const before = heading.getAttribute("aria-sort");
  const rising = before ? before === "descending" : key === "id" || key === "theme";
  document.querySelector("[aria-sort]")?.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", rising ? "ascending" : "descending");
  const compare = key === "id" ? collator.compare : (a, b) => a - b;
  order = [...order].sort((a, b) => (rising ? 1 : -1) * compare(values[a], values[b]) || score(b) - score(a));
  filter();
}

function jump(query, theme) {
  byId("search").value = query;
  byId("theme-filter").value = theme;
  byId("placement-filter").value = "";
  byId("switching").checked = false;
  filter();
  byId("genes").scrollIntoView();
}

for (const id of ["search", "theme-filter", "placement-filter", "switching"]) byId(id).addEventListener("input", filter);
document.addEventListener("click", ({ target }) => {
  if (target.dataset.sort) sort(target);
  else if (target.dataset.gene) jump(target.dataset.gene, "");
  else if (target.dataset.theme) jump("", target.dataset.theme);
  else if (target.id === "previous" || target.id === "next") {
    page += target.id === "next" ? 1 : -1;
    show();
  }
});
filter();

// The gene table. It draws one page of rows at a time, and sets all text as text.
const PAGE = 15, MOST_STEPS = 3, MOST_UNKNOWN = 200;
const names = data.name ?? data.id;
const folded = data.id.map((id, n) => [id.toLowerCase(), names[n].toLowerCase()]);
const known = new Set(folded.flat()), summary = data.summary;
const collator = new Intl.Collator("en", { numeric: true });
const score = (n) => (data.theme[n] < 0 ? -1 : data.membership[n] * data.closeness[n] * data.prominence[n]);
const dropped = new Map(
  Object.entries(data.dropped).flatMap(([why, ids]) => ids.map((id) => [id.toLowerCase(), [id, why]])),
);
let order = data.id.map((_, n) => n).sort((a, b) => score(b) - score(a));
let matches = order, page = 0;

function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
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

const signed = (fold) => (fold === null ? "" : `${fold > 0 ? "+" : ""}${fold.toFixed(2)}`);
const share = (values, n) => (values[n] < 0 ? "" : (values[n] / 100).toFixed(2));
const direction = (n) => summary.directions[summary.direction[n]] ?? "";

function plot(n) {
  const figure = byId("gene-plot"), k = data.theme[n];
  figure.hidden = !(k >= 0);
  for (const line of byId("gene-table").tBodies[0].rows) line.classList.toggle("shown", line.dataset.row === String(n));
  if (figure.hidden) return;
  const [heading, about, panels] = figure.children, facts = [`membership ${share(data.membership, n)}`];
  if (summary && direction(n)) facts.push(direction(n));
  if (summary && summary.fold[n] !== null) {
    facts.push(`peak at ${data.epochs[summary.peak[n]]}`, `largest log2 fold ${signed(summary.fold[n])} at ${data.epochs[summary.at[n]]}`
      + (summary.baseline === null ? " from the start" : ` against “${summary.baseline}”`));
  }
  heading.textContent = names[n] === data.id[n] ? names[n] : `${names[n]} (${data.id[n]})`;
  about.replaceChildren("Theme ", chip(k), ` ${[data.themes[k][3], ...facts, ...marks(n)].filter(Boolean).join(" · ")}`);
  panels.replaceChildren(...genePanels(n));
}

// As in the command's own tables, text that a spreadsheet would run as a formula gets an apostrophe.
function cell(value) {
  if (typeof value !== "string") return value ?? "";
  const text = /^'*\s*[=+\-@]/.test(value) ? `'${value}` : value;
  return /[\t\r\n"]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function download() {
  const theme = (k) => (k < 0 ? null : `theme_${data.themes[k][0]}`);
  const hundredths = (values) => values && ((n) => (values[n] < 0 ? null : values[n] / 100));
  const flag = (values, yes = 1) => values && ((n) => (values[n] < 0 ? null : values[n] === yes ? "True" : "False"));
  const columns = Object.entries({
    gene: (n) => data.id[n],
    gene_name: data.name && ((n) => names[n]),
    label: (n) => theme(data.theme[n]),
    theme_name: data.themes.some((one) => one[3]) && ((n) => data.themes[data.theme[n]]?.[3]),
    membership: hundredths(data.membership),
    repeatability: hundredths(data.repeatability),
    closeness: hundredths(data.closeness),
    comes_back: hundredths(data.agreement),
    mean_count: (n) => (data.count[n] < 0 ? null : data.count[n]),
    placement: (n) => data.placements[data.placement[n]],
    second_label: (n) => theme(data.second[n]),
    second_membership: hundredths(data.share),
    changes: flag(data.changes),
    learned_from: flag(data.apart, 0),
    against_theme: flag(data.against),
    direction: summary && direction,
    peak: summary && ((n) => data.epochs[summary.peak[n]]),
    largest_log2_fold: summary && ((n) => summary.fold[n]),
    largest_at: summary && ((n) => data.epochs[summary.at[n]]),
  }).filter(([, read]) => read);
  const rows = [columns.map(([name]) => name), ...matches.map((n) => columns.map(([, read]) => cell(read(n))))];
  const file = new Blob(rows.map((cells) => `${cells.join("\t")}\n`), { type: "text/tab-separated-values" });
  Object.assign(make("a"), { href: URL.createObjectURL(file), download: "genes.tsv" }).click();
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
  return marks(n).length ? [...parts, " ", make("small", "quiet", marks(n).join(", "))] : parts;
}

function marks(n) {
  return [
    data.changes?.[n] === 0 && "no clear change",
    data.apart?.[n] && "set apart",
    data.against[n] && "against its theme",
  ].filter(Boolean);
}

function isPlaced(n, wanted) {
  return ["", data.placements[data.placement[n]], ["steady", "changing"][data.changes?.[n]]].includes(wanted);
}

function row(n) {
  const labelled = data.theme[n] >= 0, name = make("td", "", labelled ? make("button", "link", names[n]) : names[n]);
  const title = data.themes[data.theme[n]]?.[3];
  if (names[n] !== data.id[n]) name.append(" ", make("small", "", data.id[n]));
  name.title = data.id[n];
  const back = data.agreement ? [make("td", "number", labelled ? `${data.agreement[n]}%` : "")] : [];
  const line = make(
    "tr", "", name,
    make("td", "", labelled ? chip(data.theme[n]) : "none", ...(title ? [make("small", "", title)] : [])),
    make("td", "", labelled ? sparkline(n) : "no counts"),
    make("td", "number", share(data.membership, n)),
    ...(data.repeatability ? [make("td", "number", share(data.repeatability, n))] : []),
    make("td", "number", share(data.closeness, n)),
    ...back,
    make("td", "number", data.count[n] < 0 ? "" : data.count[n].toLocaleString("en")),
    make("td", "", ...(data.share[n] >= 5 ? [chip(data.second[n]), ` ${share(data.share, n)}`] : [])),
    ...(summary ? [make("td", "number", signed(summary.fold[n]), " ", make("small", "quiet", direction(n)))] : []),
    make("td", "", ...switches(n)),
    make("td", "", ...placement(n)),
  );
  line.dataset.row = n;
  return line;
}

function show() {
  const first = page * PAGE, shown = matches.slice(first, first + PAGE);
  const [from, to, all] = [first + 1, first + shown.length, matches.length].map((n) => n.toLocaleString("en"));
  byId("gene-table").tBodies[0].replaceChildren(...shown.map(row));
  byId("found").textContent = shown.length ? `${from}–${to} of ${all}` : "No gene matches";
  byId("previous").disabled = page === 0;
  byId("next").disabled = first + PAGE >= matches.length;
  byId("download").disabled = !matches.length;
  plot(shown[0]);
}

// The whole query finds ids and names that contain it, and the words of a list those that equal them.
function filter() {
  const query = byId("search").value.trim().toLowerCase(), theme = byId("theme-filter").value;
  const words = new Set([query, ...query.split(/[\s,;]+/)]), switching = byId("switching").checked;
  const placed = byId("placement-filter").value, way = byId("direction-filter")?.value ?? "";
  // A theme's list is the genes on its card, unless the others are asked for.
  const inTheme = (n) => theme === "" || (data.theme[n] === Number(theme) && (!data.apart?.[n] || query || placed === "steady"));
  const allowed = order.filter((n) =>
    inTheme(n) && isPlaced(n, placed) && (!switching || n in data.switches) && (way === "" || summary.direction[n] === Number(way)));
  const named = (n) => folded[n].some((text) => words.has(text));
  const partly = (n) => !named(n) && folded[n].some((text) => text.includes(query));
  matches = [...allowed.filter(named), ...allowed.filter(partly)];
  const left = [...words].filter((word) => dropped.has(word)).map((word) => dropped.get(word));
  byId("dropped").hidden = !left.length;
  byId("dropped").textContent = `Not fitted: ${left.map(([id, why]) => `${id} (${why})`).join("; ")}.`;
  noteUnknown(query);
  page = 0;
  show();
}

// A query that is part of some name is still being typed, and is no list.
function noteUnknown(query) {
  const isKnown = (word) => known.has(word.toLowerCase()) || dropped.has(word.toLowerCase());
  const settled = isKnown(query) || folded.some((texts) => texts.some((text) => text.includes(query)));
  const unknown = settled ? [] : [...new Set(byId("search").value.split(/[\s,;]+/))].filter((word) => word && !isKnown(word));
  const rest = unknown.length > MOST_UNKNOWN ? ` and ${unknown.length - MOST_UNKNOWN} more` : "";
  byId("unknown").hidden = !unknown.length;
  byId("unknown").textContent = `Not found in the counts: ${unknown.slice(0, MOST_UNKNOWN).join(", ")}${rest}.`;
}

function sort(button) {
  const key = button.dataset.sort, heading = button.parentElement, values = { id: names, fold: summary?.fold }[key] ?? data[key];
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
  for (const id of ["placement-filter", "direction-filter"]) if (byId(id)) byId(id).value = "";
  byId("switching").checked = false;
  filter();
  byId("genes").scrollIntoView();
}

for (const id of ["search", "theme-filter", "placement-filter", "direction-filter", "switching"]) byId(id)?.addEventListener("input", filter);
document.addEventListener("click", ({ target }) => {
  if (target.dataset.sort) sort(target);
  else if (target.dataset.gene) jump(target.dataset.gene, "");
  else if (target.dataset.theme) jump("", target.dataset.theme);
  else if (target.id === "download") download();
  else if (target.closest("[data-row] td:is(:first-child, :nth-child(3))")) {
    plot(Number(target.closest("tr").dataset.row));
    byId("gene-plot").scrollIntoView({ block: "nearest" });
  } else if (target.id === "previous" || target.id === "next") {
    page += target.id === "next" ? 1 : -1;
    show();
  }
});
filter();

// The list of people. Stages, measures and snapshots all come from the data.
const PAGE_SIZE = 20;
const NODES = {
  q: ["queued", ""], r: ["running", "▸"], d: ["done", "✓"], f: ["failed", "✕"],
  l: ["lost", "?"], b: ["not reached", "–"], n: ["not requested", ""],
};
const STATES = ["queued", "running", "done", "failed", "lost"];
const FLAGS = {
  "worth checking": (row) => row.score > 0,
  "has a warning": (row) => row.warned,
  excluded: (row) => row.exclude,
  "not excluded": (row) => !row.exclude,
  "has a note": (row) => row.note !== "",
};
const $ = (selector, root = document) => root.querySelector(selector);
const filters = $("#filters").elements;
const view = { people: [], current: 0, cards: new Map() };
const byLabel = new Intl.Collator("en", { numeric: true }).compare;

// Text only ever enters the page through here, never as markup.
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function setOptions(select, pairs) {
  const key = JSON.stringify(pairs);
  if (select.dataset.key === key) return;
  const chosen = select.value;
  select.replaceChildren(...pairs.map(([value, text]) => new Option(text, value)));
  select.dataset.key = key;
  if (pairs.some(([value]) => String(value) === chosen)) select.value = chosen;
}

function offerChoices() {
  const any = (values) => [["", "any"], ...[...new Set(values)].filter(Boolean).map((v) => [v, v])];
  const nodes = study.layouts.flat();
  setOptions(filters.pipeline, any(nodes.map(([pipeline, stage]) => stage && pipeline)));
  setOptions(filters.stage, any(nodes.map(([, stage]) => stage)));
  setOptions(filters.state, any([...STATES, "not reached", "not requested"]));
  setOptions(filters.flag, any(Object.keys(FLAGS)));
  const measures = study.measures.map(([name, label], index) => [index, `${name.split("_")[0]}: ${label}`]);
  measures.sort((a, b) => byLabel(a[1], b[1]));
  setOptions(filters.sort, [["id", "participant"], ["score", "whom to check"], ...measures]);
  const snapshots = Object.entries(study.snapshots).map(([key, title]) => [key, `${key.split("/")[0]}: ${title}`]);
  setOptions(filters.snapshot, [["", "off"], ...snapshots]);
}

const inScope = (pipeline, stage) =>
  [pipeline, ""].includes(filters.pipeline.value) && [stage, ""].includes(filters.stage.value);

function selectPeople() {
  const [state, flag, sort] = [filters.state.value, filters.flag.value, filters.sort.value];
  const text = filters.text.value.trim().toLowerCase();
  const narrowed = filters.pipeline.value || filters.stage.value || !["", ...STATES].includes(state);
  const scoped = study.layouts.map((nodes) => [...nodes.keys()].filter((n) => inScope(...nodes[n])));
  const hasState = (row) =>
    narrowed
      ? scoped[row.layout].some((n) => (state ? NODES[row.stages[n]][0] === state : row.stages[n] !== "n"))
      : !state || row.state === state;
  const people = [...rows.values()].filter(
    (row) => hasState(row) && (!flag || FLAGS[flag](row)) && `${row.id} ${row.note}`.toLowerCase().includes(text),
  );
  // Worst first, where a measure has a worse side; people without it come last.
  const turn = filters.reverse.checked ? -1 : 1;
  const sign = (study.measures[sort]?.[3] === "low" ? 1 : -1) * turn;
  const key = (row) => (sort === "score" ? row.score : row.measures[sort]) * sign;
  const order = (a, b) => isNaN(key(a)) - isNaN(key(b)) || key(a) - key(b);
  return people.sort((a, b) => order(a, b) || turn * byLabel(a.id, b.id));
}

function node(letter, title, first) {
  const label = `${title} (${NODES[letter][0]})`;
  const className = `node ${letter}${first ? " first" : ""}`;
  return element("span", { className, title: label, role: "img", ariaLabel: label }, NODES[letter][1]);
}

function newCard(id) {
  const exclude = element("input", { type: "checkbox", className: "exclude" });
  const note = element("input", { className: "note", placeholder: "Note", maxLength: 4000, ariaLabel: "Note" });
  exclude.onchange = () => review(id, { exclude: exclude.checked });
  note.oninput = () => review(id, { note: note.value });
  const viewer = element("button", { hidden: Boolean(SAVED), onclick: () => openViewer(id) }, "Viewer");
  const bar = element("div", { className: "bar" },
    element("a", { className: "name" }, id),
    element("span", { className: "status" }),
    element("span", { className: "nodes" }),
    element("b", { className: "value" }),
    element("span", { className: "review" }, element("label", {}, exclude, " Exclude "), note, " ", viewer));
  const card = element("section", { className: "person", id }, bar, element("div", { className: "more" }));
  card.onpointerdown = () => moveTo(view.people.findIndex((row) => row.id === id), false);
  return card;
}

async function shownSnapshots(row) {
  const { snapshots } = await detailsOf(row);
  return snapshots.filter((s) => inScope(s.pipeline, s.stage) && [s.key, ""].includes(filters.snapshot.value));
}

const snapshotUrl = (snapshot) => `${fileUrl(snapshot.path)}?${encodeURIComponent(snapshot.stamp)}`;

async function fillDetails(card, row) {
  const [content, snapshots] = [await detailsOf(row), await shownSnapshots(row)];
  const key = JSON.stringify([content, snapshots, row.state === "lost"]);
  if (card.detailsKey === key) return;
  card.detailsKey = key;
  if (content.has_report) $(".name", card).href = fileUrl(`${row.id}.html`);
  const notice = (kind, ...parts) => element("div", { className: `notice ${kind}` }, ...parts);
  const folded = (title, ...parts) => element("details", {}, element("summary", {}, title), ...parts);
  const reasons = content.reasons.map((text) => notice("warning", text));
  const pictures = snapshots.map((s) =>
    element("img", { src: snapshotUrl(s), alt: s.title, title: s.title, loading: "lazy", onclick: () => enlarge(s) }));
  $(".more", card).replaceChildren(
    row.state === "lost" ? notice("error", "Its job ended before it finished. The same command goes on from here.") : "",
    ...content.failures.map(({ text, log }) => notice("error", text, log && folded("Log", element("pre", {}, log)))),
    ...reasons.slice(0, 2),
    reasons.length > 2 ? folded(`${reasons.length - 2} more`, ...reasons.slice(2)) : "",
    element("div", { className: "snapshots" }, ...pictures));
}

function fillCard(card, row) {
  const nodes = study.layouts[row.layout];
  card.classList.toggle("excluded", row.exclude);
  card.classList.toggle("current", row === view.people[view.current]);
  Object.assign($(".status", card), { className: `status ${row.state}`, textContent: row.state });
  $(".nodes", card).replaceChildren(
    ...nodes.map(([pipeline, , title], n) => node(row.stages[n], title, pipeline !== nodes[n - 1]?.[0])));
  const [measure, value] = [study.measures[filters.sort.value], row.measures[filters.sort.value]];
  $(".value", card).textContent = value === undefined ? "" : `${Number(value.toPrecision(4))} ${measure[2]}`;
  $(".exclude", card).checked = row.exclude;
  if (document.activeElement !== $(".note", card)) $(".note", card).value = row.note;
  fillDetails(card, row).catch(showTrouble);
}

function drawPage() {
  const first = view.current - (view.current % PAGE_SIZE);
  const shown = view.people.slice(first, first + PAGE_SIZE);
  view.cards = new Map(shown.map(({ id }) => [id, view.cards.get(id) ?? newCard(id)]));
  const [list, cards] = [$("#people"), [...view.cards.values()]];
  list.classList.toggle("across", Boolean(filters.snapshot.value));
  if (cards.length !== list.children.length || cards.some((card, n) => card !== list.children[n])) {
    const focused = document.activeElement;
    list.replaceChildren(...cards);
    focused.focus({ preventScroll: true });
  }
  shown.forEach((row) => fillCard(view.cards.get(row.id), row));
  $("#range").textContent = shown.length ? `${first + 1}–${first + shown.length} of ${view.people.length}` : "Nobody to show";
  $("#previous").disabled = first === 0;
  $("#next").disabled = first + PAGE_SIZE >= view.people.length;
}

function draw(keepPlace = true) {
  $("h1").textContent = study.study;
  offerChoices();
  const all = [...rows.values()];
  const counts = STATES.map((state) => [state, all.filter((row) => row.state === state).length]);
  for (const flag of ["worth checking", "excluded"]) counts.push([flag, all.filter(FLAGS[flag]).length]);
  $("#counts").replaceChildren(
    ...counts.map(([name, count]) => element("div", { className: "card" }, element("b", {}, count), name)));
  const id = view.people[view.current]?.id;
  view.people = selectPeople();
  const place = view.people.findIndex((row) => row.id === id);
  const nearest = Math.max(Math.min(view.current, view.people.length - 1), 0);
  view.current = !keepPlace ? 0 : place < 0 ? nearest : place;
  drawPage();
}

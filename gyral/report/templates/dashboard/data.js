// What the page knows, and how it learns and saves it: from the server, or from a static copy.
const study = { instance: "", version: 0, layouts: [], measures: [], snapshots: {} };
const rows = new Map();
const details = new Map(); // id -> {version, content}
const unsaved = new Map(); // id -> the review that the server has not confirmed
const storageKey = (id) => `gyral:${location.pathname}:${id}`;
const fileUrl = (path) => "files/" + path.split("/").map(encodeURIComponent).join("/");

async function request(url, options) {
  const response = await fetch(url, options);
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

function absorb({ rows: changed, ...rest }) {
  if (rest.instance !== study.instance) {
    rows.clear();
    details.clear();
  }
  Object.assign(study, rest);
  for (const row of changed ?? []) {
    const local = SAVED ? JSON.parse(localStorage.getItem(storageKey(row.id))) : unsaved.get(row.id);
    if (row.state === "gone") rows.delete(row.id);
    else rows.set(row.id, { ...row, ...local });
  }
  return Boolean(changed);
}

function loadScript(url) {
  return new Promise((onload, onerror) =>
    document.head.append(Object.assign(document.createElement("script"), { src: url, onload, onerror })),
  );
}

function receiveDetails(id, content, version = rows.get(id).version) {
  details.set(id, { version, content });
}

async function detailsOf({ id, version }) {
  if (details.get(id)?.version !== version) {
    if (SAVED) await loadScript(`data/${encodeURIComponent(id)}.js`);
    else receiveDetails(id, await request(`api/participant/${encodeURIComponent(id)}`), version);
  }
  return details.get(id).content;
}

// One save at a time, so that they arrive in order. What fails is tried again at the next poll.
let saving = Promise.resolve();
function sendReviews() {
  saving = saving.catch(() => {}).then(async () => {
    for (const [id, review] of unsaved) {
      const headers = { "Content-Type": "application/json" };
      const options = { method: "POST", headers, body: JSON.stringify(review), keepalive: true };
      await request(`api/review/${encodeURIComponent(id)}`, options);
      if (unsaved.get(id) === review) unsaved.delete(id);
    }
  });
  return saving;
}

async function saveReview(id, change) {
  const { exclude, note } = Object.assign(rows.get(id), change);
  if (SAVED) return localStorage.setItem(storageKey(id), JSON.stringify({ exclude, note }));
  unsaved.set(id, { exclude, note });
  return sendReviews();
}

// BrainSuite's table. A leading apostrophe keeps a spreadsheet from running a note as a formula.
function exclusionTable() {
  const quoted = (note) =>
    `"${note.replace(/\s+/g, " ").trim().replace(/^[=+\-@]/, "'$&").replaceAll('"', '""')}"`;
  const lines = [...rows.values()].map((row) => `${row.id}\t${Number(row.exclude)}\t${quoted(row.note)}\n`);
  return "participant_id\tExclude\tNote\n" + lines.sort().join("");
}

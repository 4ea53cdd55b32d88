// Keyboard, buttons and polling.
const POLL_MS = 800;
const enlarged = { dialog: $("#enlarged"), snapshot: null };

function showTrouble(error) {
  const pending = unsaved.size ? " Your latest changes are NOT saved yet." : "";
  $("#trouble").hidden = !error;
  $("#trouble").textContent = error ? `The server did not answer as it should (${error.message}).${pending}` : "";
}

function review(id, change) {
  saveReview(id, change).catch(showTrouble);
  draw();
  if (enlarged.dialog.open) enlarge(enlarged.snapshot);
}

// Shows the current person's snapshot that is most like `like`, or the one `step` along from it.
async function enlarge(like, step = 0) {
  const row = view.people[view.current];
  const snapshots = await shownSnapshots(row);
  const matches = ["path", "title", "key"].map((by) => snapshots.findIndex((s) => s[by] === like?.[by]));
  const snapshot = snapshots.at(((matches.find((n) => n >= 0) ?? 0) + step) % snapshots.length);
  enlarged.snapshot = snapshot ?? like;
  $("b", enlarged.dialog).textContent = `${row.id}${row.exclude ? " (excluded)" : ""}: ${snapshot?.title ?? "no snapshot"}`;
  $("span", enlarged.dialog).textContent = snapshot?.caption ?? "";
  Object.assign($("img", enlarged.dialog), snapshot ? { src: snapshotUrl(snapshot) } : {}, { hidden: !snapshot });
  if (!enlarged.dialog.open) enlarged.dialog.showModal();
}

function moveTo(index, scroll = true) {
  if (!view.people[index] || index === view.current) return;
  view.current = index;
  drawPage();
  if (scroll) view.cards.get(view.people[index].id).scrollIntoView({ block: "nearest" });
  if (enlarged.dialog.open) enlarge(enlarged.snapshot);
}

const KEYS = {
  j: () => moveTo(view.current + 1),
  k: () => moveTo(view.current - 1),
  Enter: () => (enlarged.dialog.open ? enlarged.dialog.close() : enlarge(enlarged.snapshot)),
  ArrowRight: () => enlarge(enlarged.snapshot, Number(enlarged.dialog.open)),
  ArrowLeft: () => enlarge(enlarged.snapshot, -Number(enlarged.dialog.open)),
  x: (row) => review(row.id, { exclude: !row.exclude }),
  n: (row) => {
    enlarged.dialog.close();
    $(".note", view.cards.get(row.id)).focus();
  },
  v: (row) => SAVED || openViewer(row.id).catch(showTrouble),
};

document.addEventListener("keydown", (event) => {
  const { key, target } = event;
  if (target.matches("select, input:not([type=checkbox])")) {
    if (key === "Escape" || key === "Enter") target.blur();
    return;
  }
  const pressesControl = key === "Enter" && target.matches("a, button, summary");
  const modified = event.ctrlKey || event.metaKey || event.altKey;
  if (!KEYS[key] || !view.people.length || viewer.dialog.open || pressesControl || modified) return;
  event.preventDefault();
  KEYS[key](view.people[view.current]);
});

$("#filters").oninput = () => draw(false);
$("#filters").onsubmit = (event) => event.preventDefault();
$("#previous").onclick = () => moveTo(view.current - (view.current % PAGE_SIZE) - PAGE_SIZE);
$("#next").onclick = () => moveTo(view.current - (view.current % PAGE_SIZE) + PAGE_SIZE);
$("#export").onclick = () => {
  const href = URL.createObjectURL(new Blob([exclusionTable()], { type: "text/tab-separated-values" }));
  element("a", { href, download: "BrainSuiteQCExcludeList.tsv" }).click();
};
$("#legend").append(...Object.entries(NODES).flatMap(([letter, [name]]) => [node(letter, "Stage"), name]));
window.addEventListener("beforeunload", (event) => unsaved.size && event.preventDefault());

function duration(seconds) {
  const minutes = Math.round(seconds / 60);
  if (seconds < 90) return `${Math.round(seconds)} s`;
  return minutes < 90 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

function show(answer) {
  if (absorb(answer)) draw();
  const left = study.left_s === null ? "" : ` · about ${duration(study.left_s)} left`;
  $("#clock").textContent = `${duration(study.elapsed_s)} elapsed${left}`;
}

async function poll() {
  try {
    if (!document.hidden) show(await request(`api/state?instance=${study.instance}&since=${study.version}`));
    await sendReviews();
    showTrouble(null);
  } catch (error) {
    showTrouble(error);
  }
  setTimeout(poll, POLL_MS);
}

if (SAVED) show(SAVED);
else poll();

// Marks on a review sheet. A cell holds 1 for a white error, 2 for a pial one, 3 for both.
const ERRORS = ["", "white", "pial", "both"];

function setUpReview(sheet) {
  const layout = JSON.parse(sheet.dataset.layout);
  const columns = layout.per_row * layout.across;
  const rows = (layout.sections / layout.per_row) * layout.down;
  const board = sheet.querySelector(".board");
  const storageKey = `gyral-review-${sheet.dataset.visit}-${sheet.dataset.key}`;
  let marks = {};
  try {
    marks = JSON.parse(localStorage.getItem(storageKey)) || {};
  } catch {
    sheet.querySelector(".kept").textContent = "This browser will not keep the marks.";
  }
  const count = (kind) => Object.values(marks).filter((mark) => mark === kind).length;

  function draw() {
    board.querySelectorAll("i").forEach((cell) => cell.remove());
    for (const [index, kind] of Object.entries(marks)) {
      const cell = document.createElement("i");
      cell.className = ERRORS[kind];
      cell.textContent = ERRORS[kind][0].toUpperCase();
      cell.style.left = `${(100 * (index % columns)) / columns}%`;
      cell.style.top = `${(100 * Math.floor(index / columns)) / rows}%`;
      cell.style.width = `${100 / columns}%`;
      cell.style.height = `${100 / rows}%`;
      board.append(cell);
    }
    sheet.querySelector("output").textContent =
      `White only: ${count(1)}. Pial only: ${count(2)}. Both: ${count(3)}.`;
  }

  function changed() {
    draw();
    try {
      localStorage.setItem(storageKey, JSON.stringify(marks));
    } catch {
      sheet.querySelector(".kept").textContent = "This browser will not keep the marks.";
    }
  }

  function download(name, table) {
    const text = table.map((row) => row.join("\t")).join("\n") + "\n";
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([text], { type: "text/tab-separated-values" }));
    link.download = `${sheet.dataset.visit}_${name}.tsv`;
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 1000);
  }

  function centreMm(index) {
    const [column, row] = [index % columns, Math.floor(index / columns)];
    const section =
      Math.floor(row / layout.down) * layout.per_row + Math.floor(column / layout.across);
    return [
      layout.left_mm + ((column % layout.across) + 0.5) * layout.cell_mm,
      layout.first_y_mm + section * layout.cell_mm,
      layout.top_mm - ((row % layout.down) + 0.5) * layout.cell_mm,
    ];
  }

  board.addEventListener("click", (event) => {
    const box = board.getBoundingClientRect();
    const cell = (offset, size, n) => Math.min(Math.max(Math.floor((offset / size) * n), 0), n - 1);
    const index =
      cell(event.clientY - box.top, box.height, rows) * columns +
      cell(event.clientX - box.left, box.width, columns);
    marks[index] = ((marks[index] || 0) + 1) % ERRORS.length;
    if (!marks[index]) delete marks[index];
    changed();
  });
  const [participant, session = "n/a"] = sheet.dataset.visit.split("_");
  const on = (name, action) => sheet.querySelector(`[name=${name}]`).addEventListener("click", action);
  on("counts", () =>
    download("surfaceerrors", [
      ["participant_id", "session_id", "white_only", "pial_only", "both", "white", "pial"],
      [participant, session, count(1), count(2), count(3), count(1) + count(3), count(2) + count(3)],
    ]),
  );
  on("cells", () =>
    download("surfaceerrorcells", [
      ["x_mm", "y_mm", "z_mm", "error"],
      ...Object.entries(marks).map(([index, kind]) => [...centreMm(index), ERRORS[kind]]),
    ]),
  );
  on("clear", () => {
    if (confirm("Remove all marks on this sheet?")) {
      marks = {};
      changed();
    }
  });
  on("zoom", (event) => (board.style.width = event.target.checked ? "200%" : ""));
  draw();
}

document.querySelectorAll(".review").forEach(setUpReview);

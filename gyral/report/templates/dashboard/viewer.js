// The interactive NiiVue view of one person's volumes and surfaces.
const viewer = { dialog: $("#viewer"), scenes: [], engine: null, loading: Promise.resolve() };
const viewerControl = (name) => $(`[name=${name}]`, viewer.dialog);
const fileLabel = (path) => path.split("/").pop().replace(/^sub-[^_]+_|\.nii\.gz$/g, "");

async function loadScene() {
  const scene = viewer.scenes[viewerControl("scene").value];
  if (!scene) return "There is no image yet.";
  setOptions(viewerControl("overlay"), [["", "none"], ...scene.overlays.map((p) => [p, fileLabel(p)])]);
  if (!viewer.engine) {
    await loadScript("niivue.js");
    const engine = new niivue.Niivue({ meshThicknessOn2D: 0.6, crosshairWidth: 0.3, multiplanarShowRender: 1 });
    await engine.attachToCanvas($("canvas", viewer.dialog));
    engine.setSliceMM(true); // surfaces are in world millimetres, also on an oblique scan
    viewer.engine = engine;
  }
  const overlay = viewerControl("overlay").value;
  const labels = overlay.includes("aparcaseg") ? "random" : "viridis";
  const colormap = /_(dseg|mask)\./.test(overlay) ? labels : "inferno";
  const volumes = [{ url: fileUrl(scene.t1w) }];
  if (overlay) volumes.push({ url: fileUrl(overlay), colormap, opacity: 0.45 });
  viewer.engine.setInterpolation(overlay.includes("_dseg"));
  await viewer.engine.loadVolumes(volumes);
  viewerControl("surfaces").disabled = !scene.surfaces.length;
  const surfaces = viewerControl("surfaces").checked ? scene.surfaces : [];
  const colour = (path) => (path.includes("_white.") ? [230, 159, 0, 255] : [86, 180, 233, 255]);
  await viewer.engine.loadMeshes(surfaces.map((path) => ({ url: fileUrl(path), rgba255: colour(path) })));
  // The 3D tile shows the surfaces and not the head, so that no face appears.
  viewer.engine.setClipPlane([-1, 0, 0]);
  return "Ready.";
}

function showScene() {
  const status = $("[role=status]", viewer.dialog);
  status.textContent = "Loading…";
  viewer.loading = viewer.loading
    .then(loadScene)
    .catch((error) => `The viewer failed (it needs WebGL 2): ${error.message}`)
    .then((message) => (status.textContent = message));
}

async function openViewer(id) {
  viewer.scenes = await request(`api/viewable/${encodeURIComponent(id)}`);
  $("b", viewer.dialog).textContent = id;
  setOptions(viewerControl("scene"), viewer.scenes.map((scene, n) => [n, fileLabel(scene.t1w)]));
  viewer.dialog.showModal();
  showScene();
}

viewer.dialog.addEventListener("change", showScene);

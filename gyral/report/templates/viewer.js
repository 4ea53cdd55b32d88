// Shows a scene from viewer.py in `element`. Resolves to {nv, show(layer), moveTo([x, y, z])},
// or to null if the browser cannot draw it. element.dataset.state says which.
async function gyralViewer(element, scene) {
  const add = (parent, tag, properties = {}) =>
    parent.appendChild(Object.assign(document.createElement(tag), properties));
  const unpack = (text) => {
    const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
    return new Response(stream).arrayBuffer();
  };
  const controls = add(element, "p");
  controls.style.cssText = "display: flex; flex-wrap: wrap; gap: 12px; align-items: center";
  const choice = add(controls, "select", { ariaLabel: "Map shown", hidden: !scene.layers.length });
  scene.layers.forEach((layer) => add(choice, "option", { textContent: layer.title }));
  const readout = add(controls, "output");
  if (!document.createElement("canvas").getContext("webgl2")) {
    readout.textContent = "The interactive view needs a browser with WebGL 2.";
    element.dataset.state = "unavailable";
    return null;
  }
  const frame = add(element, "div");
  frame.style.cssText = "position: relative; height: 420px; background: #000";
  const nv = new niivue.Niivue({
    backColor: [0, 0, 0, 1],
    crosshairColor: [1, 1, 1, 0.6],
    crosshairWidth: 0.3,
    crosshairGap: 6,
    dragAndDropEnabled: false,
    isNearestInterpolation: true,
    isRadiologicalConvention: false,
    loadingText: "",
    multiplanarLayout: niivue.MULTIPLANAR_TYPE.ROW,
    multiplanarShowRender: niivue.SHOW_RENDER.NEVER,
  });
  await nv.attachToCanvas(add(frame, "canvas"));

  async function volumes() {
    const load = (base64, options) =>
      niivue.NVImage.loadFromBase64({ base64, name: "image.nii.gz", ...options });
    nv.addVolume(await load(scene.background, { colormap: "gray", cal_min: 0, cal_max: 255 }));
    for (const [index, layer] of scene.layers.entries()) {
      const [colormap, colormapNegative = ""] = layer.ramps.map(([weak, strong], side) => {
        const [R, G, B] = [0, 1, 2].map((channel) => [weak[channel], weak[channel], strong[channel]]);
        nv.addColormap(`ramp${index}-${side}`, { R, G, B, A: [0, 128, 128], I: [0, 1, 255] });
        return `ramp${index}-${side}`;
      });
      const image = await load(layer.image, { colormap, colormapNegative, opacity: 0 });
      Object.assign(image, { cal_min: layer.limit / 1000, cal_max: layer.limit });
      nv.addVolume(image);
    }
    nv.onLocationChange = ({ mm, values }) => {
      const value = values[choice.selectedIndex + 1]?.value;
      const place = [0, 1, 2].map((axis) => `${"xyz"[axis]} = ${mm[axis].toFixed(1)}`).join(", ");
      readout.textContent = scene.layers.length && value ? `${place}: ${value.toFixed(2)}` : place;
    };
    return async (shown) => {
      scene.layers.forEach((_, index) => (nv.volumes[index + 1].opacity = +(index === shown)));
      nv.updateGLVolume();
      nv.createOnLocationChange();
    };
  }

  async function surfaces() {
    for (const { name, points, faces } of scene.meshes) {
      const mm = Float32Array.from(new Int16Array(await unpack(points)), (value) => value / 16);
      const triangles = new Uint32Array(await unpack(faces));
      const mesh = new niivue.NVMesh(mm, triangles, name, new Uint8Array(4).fill(255), 1, true, nv.gl);
      nv.addMesh(mesh);
      nv.setMeshShader(mesh.id, "Matte");
      const label = add(controls, "label");
      const box = add(label, "input", { type: "checkbox", checked: true });
      label.append(` ${name}`);
      box.onchange = () => nv.setMeshProperty(mesh.id, "visible", box.checked);
    }
    readout.textContent = "Drag to turn, scroll to zoom.";
    nv.opts.isOrientCube = true;
    nv.setSliceType(niivue.SLICE_TYPE.RENDER);
    nv.setScale(1.25);
    return async (shown) => {
      for (const [index, mesh] of nv.meshes.entries()) {
        mesh.rgba255 = new Uint8Array(await unpack(scene.layers[shown].colours[index]));
        mesh.updateMesh(nv.gl);
      }
      nv.drawScene();
    };
  }

  const paint = await (scene.meshes ? surfaces() : volumes());
  const show = (layer) => paint((choice.selectedIndex = layer));
  const moveTo = (mm) => {
    nv.scene.crosshairPos = nv.mm2frac(mm);
    nv.drawScene();
    nv.createOnLocationChange();
  };
  choice.onchange = () => show(choice.selectedIndex);
  await show(0);
  element.dataset.state = "ready";
  return { nv, show, moveTo };
}

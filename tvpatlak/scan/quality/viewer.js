// Three planes through the maps of a quality report. Volumes are deflated, with x fastest.
(async (root) => {
  const data = JSON.parse(root.querySelector("script[type='application/json']").textContent);
  const inflate = async (text) => {
    const packed = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Response(stream).arrayBuffer();
  };
  const fromHalf = (bits) => {
    const [sign, exponent, fraction] = [bits >> 15 ? -1 : 1, (bits >> 10) & 31, (bits & 1023) / 1024];
    return sign * (exponent ? (1 + fraction) * 2 ** (exponent - 15) : fraction * 2 ** -14);
  };
  const volumes = {};
  for (const [name, text] of Object.entries(data.volumes)) {
    const [bytes, scale] = [await inflate(text), data.scales[name]];
    volumes[name] = scale ? Float32Array.from(new Uint16Array(bytes), (bits) => scale.high * fromHalf(bits)) : new Uint8Array(bytes);
  }
  volumes.difference = volumes.result.map((value, index) => value - volumes.patlak[index]);
  const apply = (matrix, point) => matrix.map((row) => row[3] + point.reduce((sum, at, axis) => sum + row[axis] * at, 0));

  const { shape, spacing } = data;
  const place = shape.map((side) => side >> 1);
  let focus = null; // the one that the cross was sent to
  const planes = [...root.querySelectorAll("canvas")].map((canvas) => {
    const [across, up, through] = [...canvas.dataset.axes].map(Number);
    const column = (index) => (across === 1 ? shape[1] - 1 - index : index); // the front is on the left, as in the figure
    return { canvas, across, up, through, column, slider: canvas.closest(".plane").querySelector("input") };
  });
  const at = (name, [x, y, z]) => volumes[name][x + shape[0] * (y + shape[1] * z)];
  const chosen = () => root.querySelector("[type=radio]:checked").value;

  function paint({ canvas, across, up, through, column, slider }) {
    const pen = canvas.getContext("2d");
    const [width, height] = [canvas.width / shape[across], canvas.height / shape[up]];
    const name = chosen();
    const { low, high, colours, outside } = data.scales[name];
    const outlines = [...root.querySelectorAll("[type=checkbox]:checked")].map((box) => box.value);
    const each = (visit) => {
      const voxel = [...place];
      for (voxel[up] = 0; voxel[up] < shape[up]; voxel[up]++)
        for (voxel[across] = 0; voxel[across] < shape[across]; voxel[across]++)
          visit(voxel, Math.floor(column(voxel[across]) * width), Math.floor((shape[up] - 1 - voxel[up]) * height));
    };
    each((voxel, left, top) => {
      const share = Math.max(0, Math.min(1, (at(name, voxel) - low) / (high - low)));
      pen.fillStyle = at("mask", voxel) ? colours[Math.round(254 * share)] : outside;
      pen.fillRect(left, top, width + 1, height + 1);
    });
    for (const name of outlines) {
      pen.fillStyle = name === "mask" ? "#3fd0ff" : "#5dff7a";
      const differs = (voxel, axis) => voxel[axis] > 0 && at(name, voxel) !== at(name, voxel.with(axis, voxel[axis] - 1));
      each((voxel, left, top) => {
        if (differs(voxel, across)) pen.fillRect(across === 1 ? left + width : left, top, 1.5, height + 1);
        if (differs(voxel, up)) pen.fillRect(left, top + height, width + 1, 1.5);
      });
    }
    pen.fillStyle = "#9ab8";
    pen.fillRect((column(place[across]) + 0.5) * width, 0, 1, canvas.height);
    pen.fillRect(0, (shape[up] - 0.5 - place[up]) * height, canvas.width, 1);
    slider.value = place[through];
  }

  function draw() {
    planes.forEach(paint);
    const { low, high, colours } = data.scales[chosen()];
    const voxel = focus?.voxel ?? apply(data.toVoxel, place).map(Math.round);
    const millimetres = apply(data.affine, voxel).map((mm) => Math.round(mm) + 0);
    const exact = focus && { ...focus.values, difference: focus.values.result - focus.values.patlak };
    const number = exact ? exact[chosen()] : at(chosen(), place);
    const [digits, unit] = chosen() === "removed" ? [1, " times the noise"] : [4, "/min"];
    const value = exact || at("mask", place) ? number.toFixed(digits) + unit : "outside the mask";
    const label = volumes.labels ? data.names[at("labels", place)] : "";
    root.querySelector(".bar").style.background = `linear-gradient(to right, ${colours.join()})`;
    root.querySelector(".low").textContent = low.toFixed(Math.min(digits, 3));
    root.querySelector(".high").textContent = high.toFixed(Math.min(digits, 3));
    root.querySelector("output").textContent = `At voxel ${voxel.join(", ")} (${millimetres.join(", ")} mm): ${value}${label ? ", in " + label : ""}`;
  }

  function move(axis, index) {
    focus = null;
    place[axis] = Math.max(0, Math.min(shape[axis] - 1, index));
    draw();
  }

  for (const { canvas, across, up, through, column, slider } of planes) {
    const scale = 480 / Math.max(...shape.map((side, axis) => side * spacing[axis]));
    [canvas.width, canvas.height] = [across, up].map((axis) => Math.max(scale * shape[axis] * spacing[axis], 8));
    canvas.closest(".plane").style.flex = `${canvas.width} 1 0`;
    slider.max = shape[through] - 1;
    slider.oninput = () => move(through, Number(slider.value));
    canvas.onpointerdown = canvas.onpointermove = (event) => {
      if (!event.buttons) return;
      move(across, column(Math.floor((event.offsetX / canvas.clientWidth) * shape[across])));
      move(up, Math.floor((1 - event.offsetY / canvas.clientHeight) * shape[up]));
    };
    canvas.onwheel = (event) => {
      event.preventDefault();
      move(through, place[through] - Math.sign(event.deltaY));
    };
    canvas.onkeydown = (event) => {
      const step = { ArrowUp: 1, ArrowRight: 1, ArrowDown: -1, ArrowLeft: -1, PageUp: 5, PageDown: -5 }[event.key];
      if (!step) return;
      event.preventDefault();
      move(through, place[through] + step);
    };
  }
  root.querySelectorAll(".foci button").forEach((button, index) => {
    button.onclick = () => {
      data.foci[index].place.forEach((at, axis) => move(axis, at));
      focus = data.foci[index].values && data.foci[index];
      draw();
    };
  });
  root.onchange = draw;
  root.onkeydown = (event) => root.querySelectorAll("fieldset input")[event.key - 1]?.click();
  root.hidden = false;
  draw();
})(document.currentScript.parentNode);

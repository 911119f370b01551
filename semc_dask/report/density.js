"use strict";
// The density's surface, by casting a ray through each pixel. That needs no graphics card, which a remote desktop lacks.
for (const figure of document.querySelectorAll(".surface")) {
  const canvas = figure.querySelector("canvas"), held = figure.querySelector("script");
  // Only the series of a motion has steps.
  const contour = figure.querySelector("[name=level]"), stepper = figure.querySelector("[name=step]");
  const { size, width, unit, view, light, colour } = JSON.parse(held.dataset.facts), middle = (size - 1) / 2;
  const maps = Uint8Array.from(atob(held.textContent), (letter) => letter.charCodeAt(0));
  // The screen's right, up and near, in the density.
  let [right, up, near] = view, zoom = 1, dragged = null, due = false, values = maps, playing = null, way = 1;

  const line = (at, share) => values[at] + share * (values[at + 1] - values[at]);
  const density = (x, y, z) => {
    if (!(x >= 0 && y >= 0 && z >= 0 && x < size - 1 && y < size - 1 && z < size - 1)) return 0;
    const i = x | 0, j = y | 0, k = z | 0, at = (i * size + j) * size + k, next = at + size * size;
    const a = line(at, z - k), b = line(next, z - k);
    const low = a + (y - j) * (line(at + size, z - k) - a), high = b + (y - j) * (line(next + size, z - k) - b);
    return low + (x - i) * (high - low);
  };

  const draw = () => {
    due = false;
    const side = canvas.width = canvas.height = dragged ? 170 : playing ? 280 : 400, level = 255 * contour.valueAsNumber;
    if (stepper) {
      values = maps.subarray(stepper.valueAsNumber * size ** 3);
      stepper.nextElementSibling.value = stepper.value;
    }
    const context = canvas.getContext("2d"), image = context.createImageData(side, side), [nx, ny, nz] = near;
    const lamp = right.map((_, axis) => light[0] * right[axis] + light[1] * up[axis] + light[2] * near[axis]);
    for (let pixel = 0; pixel < side * side; pixel++) {
      const a = middle / zoom * (2 * (pixel % side) / (side - 1) - 1);
      const b = middle / zoom * (1 - 2 * Math.floor(pixel / side) / (side - 1));
      const x0 = middle + a * right[0] + b * up[0], y0 = middle + a * right[1] + b * up[1], z0 = middle + a * right[2] + b * up[2];
      const reach = Math.sqrt(middle * middle - a * a - b * b);
      for (let depth = reach, before = 0; depth > -reach; depth--) {
        const inside = density(x0 + depth * nx, y0 + depth * ny, z0 + depth * nz);
        if (inside < level) {
          before = inside;
          continue;
        }
        depth += (inside - level) / (inside - before);
        const x = x0 + depth * nx, y = y0 + depth * ny, z = z0 + depth * nz;
        const gx = density(x - 1, y, z) - density(x + 1, y, z), gy = density(x, y - 1, z) - density(x, y + 1, z);
        const gz = density(x, y, z - 1) - density(x, y, z + 1);
        const lit = Math.max(gx * lamp[0] + gy * lamp[1] + gz * lamp[2], 0) / (Math.hypot(gx, gy, gz) || 1);
        const shade = (0.3 + 0.7 * lit) * (0.9 + 0.3 * depth / middle), gleam = 50 * lit ** 20;
        image.data.set([colour[0] * shade + gleam, colour[1] * shade + gleam, colour[2] * shade + gleam, 255], 4 * pixel);
        break;
      }
    }
    context.putImageData(image, 0, 0);
    contour.nextElementSibling.value = contour.valueAsNumber.toFixed(2);
    const most = width / zoom / 3, power = 10 ** Math.floor(Math.log10(most)), bar = figure.querySelector(".scale");
    const length = power * [5, 2, 1].find(step => step * power <= most);
    bar.style.width = `${100 * length * zoom / width}%`;
    bar.textContent = `${Number(length.toPrecision(1))} ${unit}`;
  };

  const redraw = () => {
    if (!due) requestAnimationFrame(draw);
    due = true;
  };
  const mixed = (first, second, angle) => first.map((each, axis) => Math.cos(angle) * each + Math.sin(angle) * second[axis]);
  const turn = (rightwards, upwards) => {
    [right, near] = [mixed(right, near, rightwards), mixed(near, right, -rightwards)];
    [up, near] = [mixed(up, near, upwards), mixed(near, up, -upwards)];
    redraw();
  };
  const magnify = (factor) => {
    zoom = Math.min(Math.max(zoom * factor, 0.5), 8);
    redraw();
  };
  const reset = () => {
    [right, up, near] = view;
    contour.value = contour.defaultValue;
    magnify(1 / zoom);
  };
  const swing = () => {
    way = stepper.value == stepper.max ? -1 : stepper.value == stepper.min ? 1 : way;
    stepper.valueAsNumber += way;
    redraw();
  };
  const play = () => {
    playing = playing ? clearInterval(playing) : setInterval(swing, 160);
    figure.querySelector("[name=play]").textContent = playing ? "Pause" : "Play";
    redraw();
  };
  const actions = { in: () => magnify(1.25), out: () => magnify(0.8), reset, play };
  for (const button of figure.querySelectorAll("button")) button.addEventListener("click", actions[button.name]);
  // Otherwise the page could not be scrolled past the picture.
  canvas.addEventListener("wheel", (event) => {
    if (document.activeElement != canvas) return;
    event.preventDefault();
    magnify(event.deltaY < 0 ? 1.1 : 1 / 1.1);
  });

  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    dragged = event;
  });
  canvas.addEventListener("pointermove", (event) => {
    if (!dragged) return;
    turn((event.clientX - dragged.clientX) / 100, (dragged.clientY - event.clientY) / 100);
    dragged = event;
  });
  for (const end of ["pointerup", "pointercancel"]) {
    canvas.addEventListener(end, () => {
      dragged = null;
      redraw();
    });
  }
  canvas.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: [-0.2, 0], ArrowRight: [0.2, 0], ArrowUp: [0, 0.2], ArrowDown: [0, -0.2] }[event.key];
    actions[{ "+": "in", "=": "in", "-": "out", 0: "reset" }[event.ctrlKey || event.metaKey ? "" : event.key]]?.();
    if (!step) return;
    event.preventDefault();
    turn(...step);
  });
  contour.addEventListener("input", redraw);
  stepper?.addEventListener("input", () => playing ? play() : redraw());
  figure.querySelector("img").hidden = true;
  for (const each of [canvas, ...figure.querySelectorAll(".knobs")]) each.hidden = false;
  draw();
}

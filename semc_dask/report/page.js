"use strict";
const slider = document.getElementById("slider"), stack = document.getElementById("stack");
const { reach, stride, perVoxel, resolution, frame } = JSON.parse(stack.dataset.facts);
const palette = JSON.parse(document.body.dataset.palette);
const levels = atob(stack.textContent), size = 2 * reach + 1;
const figures = [...document.querySelectorAll(".slice")];
const circles = [...document.querySelectorAll(".resolution")], fullRadius = circles[0]?.getAttribute("r");

// The stack holds qx >= 0, and the rest is its inverse.
function stored(x, y, z) {
  if (Math.max(Math.abs(x), Math.abs(y), Math.abs(z)) > reach) return 0;
  return x < 0 ? stored(-x, -y, -z) : levels.charCodeAt((x * size + y + reach) * size + z + reach);
}

// Along a symmetry's axes a place lies between voxels, of which the measured ones count.
function level(...place) {
  if (!frame) return stored(...place);
  const own = [0, 1, 2].map(axis => place.reduce((sum, each, row) => sum + each * frame[row][axis], 0));
  let total = 0, weight = 0;
  for (let corner = 0; corner < 8; corner++) {
    const voxel = own.map((each, axis) => Math.floor(each) + (corner >> axis & 1)), value = stored(...voxel);
    const share = value && voxel.reduce((product, each, axis) => product * (1 - Math.abs(each - own[axis])), 1);
    total += share * value;
    weight += share;
  }
  return weight > 0.5 ? Math.round(total / weight) : 0;
}

function paint(canvas, levelAt) {
  canvas.width = canvas.height = size;
  const context = canvas.getContext("2d"), image = context.createImageData(size, size);
  for (let up = reach, at = 0; up >= -reach; up--) {
    for (let right = -reach; right <= reach; right++, at += 4) {
      image.data.set([...palette[levelAt(right, up)], 255], at);
    }
  }
  context.putImageData(image, 0, 0);
}

function show() {
  const step = slider.valueAsNumber, voxels = step * stride;
  const place = Number((voxels * perVoxel).toPrecision(3));
  const planes = [(a, b) => level(a, b, step), (a, b) => level(a, step, b), (a, b) => level(step, a, b)];
  figures.forEach((figure, index) => {
    // The central slices are pictures of their own, with every voxel.
    figure.classList.toggle("moved", step !== 0);
    figure.querySelector("output").value = place;
    if (step) paint(figure.querySelector("canvas"), planes[index]);
  });
  for (const circle of circles) {
    circle.setAttribute("r", fullRadius * Math.sqrt(Math.max(1 - (voxels / resolution) ** 2, 0)));
  }
  slider.setAttribute("aria-valuetext", place);
}

slider.addEventListener("input", show);
document.getElementById("centre").addEventListener("click", () => {
  slider.value = 0;
  show();
});
document.getElementById("controls").hidden = false;
show();

"use strict";
const slider = document.getElementById("slider"), stack = document.getElementById("stack");
const { reach, stride, perVoxel, resolution, palette } = JSON.parse(stack.dataset.facts);
const levels = atob(stack.textContent), size = 2 * reach + 1;
const figures = [...document.querySelectorAll(".slice")];
const circles = [...document.querySelectorAll(".resolution")], fullRadius = circles[0]?.getAttribute("r");

// The stack holds qx >= 0, and the rest is its inverse.
function level(x, y, z) {
  return x < 0 ? level(-x, -y, -z) : levels.charCodeAt((x * size + y + reach) * size + z + reach);
}

function paint(canvas, levelAt) {
  canvas.width = canvas.height = size;
  const context = canvas.getContext("2d"), image = context.createImageData(size, size);
  for (let up = reach, at = 0; up >= -reach; up--) {
    for (let right = -reach; right <= reach; right++, at += 4) {
      const colour = 3 * levelAt(right, up);
      image.data.set([palette[colour], palette[colour + 1], palette[colour + 2], 255], at);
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
    paint(figure.querySelector("canvas"), planes[index]);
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

"use strict";
// The command follows the classes that are ticked.
const boxes = [...document.querySelectorAll(".choice input")];

function listed(numbers) {
  const runs = [];
  for (const number of numbers) {
    if (runs.at(-1)?.[1] === number - 1) runs.at(-1)[1] = number;
    else runs.push([number, number]);
  }
  return runs.map(([first, last]) => first == last ? first : `${first}${last > first + 1 ? "-" : ","}${last}`).join(",");
}

function show() {
  const kept = boxes.filter(box => box.checked), count = some => some.reduce((sum, box) => sum + Number(box.dataset.patterns), 0);
  document.getElementById("keep").textContent = listed(kept.map(box => Number(box.value)));
  document.getElementById("command").hidden = !kept.length;
  document.getElementById("kept").textContent = kept.length
    ? `It keeps ${count(kept).toLocaleString("en")} of the ${count(boxes).toLocaleString("en")} patterns.`
    : "Keep at least one class.";
}

for (const [id, checked] of [["all", true], ["none", false]]) {
  document.getElementById(id).addEventListener("click", () => {
    for (const box of boxes) box.checked = checked;
    show();
  });
}
document.addEventListener("change", show);
show();

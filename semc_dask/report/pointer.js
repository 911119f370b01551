"use strict";
// The values under the pointer, for every chart that says what its axes are.
{
  const tip = Object.assign(document.createElement("div"), { id: "pointer", hidden: true });
  const palette = JSON.parse(document.body.dataset.palette), known = new WeakMap();
  const sample = Object.assign(document.createElement("canvas"), { width: 1, height: 1 })
    .getContext("2d", { willReadFrequently: true });
  document.body.append(tip);

  const valueAt = ([low, high, log], share) => log ? low * (high / low) ** share : low + share * (high - low);
  const shareOf = ([low, high, log], value) => log ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low);
  const shown = (value, digits = 4) => String(Math.abs(value) >= 10 ** digits ? Math.round(value) : Number(value.toPrecision(digits)));

  function onCurves({ x, y, curves }, across, up) {
    // Among dots that are no function of x, the height counts too.
    const apart = point => Math.hypot(shareOf(x, point[0]) - across, 0.01 * (shareOf(y, point[1]) - up) || 0);
    const nearest = Object.entries(curves).filter(([, points]) => points.length)
      .map(([name, points]) => [name, points.reduce((a, b) => apart(b) < apart(a) ? b : a)]);
    if (!nearest.length) return [];
    const at = nearest.reduce((a, b) => apart(b[1]) < apart(a[1]) ? b : a)[1][0];
    const resolution = x[3] == "|q| (1/Å)" && at ? `, which is ${shown(1 / at, 3)} Å` : "";
    const values = nearest.filter(([, point]) => point[0] == at).map(([name, point]) => `${name}: ${shown(point[1])}`);
    return [`${x[3]}: ${shown(at)}${resolution}`, ...values];
  }

  // A picture holds only colours, so its value is read off the colour scale, to one part in 254.
  function onPicture({ x, y, scale }, chart, event, across, up) {
    const picture = chart.closest(".moved")?.querySelector("canvas") ?? chart.querySelector("image");
    const box = picture.getBoundingClientRect(), lines = [`${x[3]}: ${shown(valueAt(x, across), 3)}`, `${y[3]}: ${shown(valueAt(y, up), 3)}`];
    const side = 1024;
    sample.imageSmoothingEnabled = false;
    sample.clearRect(0, 0, 1, 1);
    sample.drawImage(picture, -side * (event.clientX - box.left) / box.width, -side * (event.clientY - box.top) / box.height, side, side);
    const colour = sample.getImageData(0, 0, 1, 1).data;
    const level = palette.findIndex(each => each.every((value, channel) => value == colour[channel]));
    if (level < 1 || !colour[3]) return [...lines, "no value"];
    const bound = level == 1 ? " or less" : level == 255 ? " or more" : "";
    return [...lines, `${scale[3]}: ${shown(valueAt(scale, (level - 1) / 254), 2)}${bound}`];
  }

  function read(event) {
    const chart = event.target.closest?.("svg[data-facts]");
    if (!chart) return [];
    if (!known.has(chart)) known.set(chart, JSON.parse(chart.dataset.facts));
    const facts = known.get(chart), [left, top, width, height] = facts.box;
    const place = new DOMPoint(event.clientX, event.clientY).matrixTransform(chart.getScreenCTM().inverse());
    const across = (place.x - left) / width, up = 1 - (place.y - top) / height;
    if (!(across >= 0 && across <= 1 && up >= 0 && up <= 1)) return [];
    return facts.scale ? onPicture(facts, chart, event, across, up) : onCurves(facts, across, up);
  }

  document.addEventListener("pointermove", (event) => {
    tip.textContent = read(event).join("\n");
    tip.hidden = !tip.textContent;
    tip.style.left = `${Math.max(Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20), 0)}px`;
    tip.style.top = `${event.clientY + (event.clientY > innerHeight - 120 ? -tip.offsetHeight - 12 : 16)}px`;
  });
  addEventListener("scroll", () => { tip.hidden = true; });
}

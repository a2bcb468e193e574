// The counts, and the chart of the interval's width on its way to the goal.

import { element } from "./dom.js";

const whole = (count) => count.toLocaleString("en");
const rounded = (width) => width.toLocaleString("en", { maximumSignificantDigits: 3 });

export function showProgress(progress) {
  const { labels, goal, budget, more, widths } = progress;
  const left = Math.min(more ?? Infinity, budget === null ? Infinity : Math.max(budget - labels, 0));
  const isGuess = left > 0 && left === more;
  element("count").textContent = whole(labels);
  element("more").textContent = left === Infinity ? "–" : `${isGuess ? "≈ " : ""}${whole(left)}`;
  element("width").textContent = widths.length ? rounded(widths.at(-1)[1]) : "–";
  element("outlook").textContent = outlook(progress);
  drawChart(widths, goal, more ? labels + more : null);
}

function outlook({ goal, more, widths, skipped }) {
  const skips = skipped ? ` ${whole(skipped)} skipped.` : "";
  if (!widths.length) return `The width appears once there are enough labels, 20 at least.${skips}`;
  if (more && widths.at(-1)[1] <= goal) {
    return `The width is at its goal, but that counts only from 50 labels on: with fewer it is too often luck.${skips}`;
  }
  if (goal !== null && more === null) {
    return `Labeling every text may not bring the width down to ${rounded(goal)}.${skips}`;
  }
  return `The width is measured every 20 labels.${skips}`;
}

function drawChart(widths, goal, finish) {
  const chart = element("chart");
  chart.replaceChildren();
  if (!widths.length) return;
  const [labels, width] = widths.at(-1);
  const end = finish ?? labels;
  const top = Math.max(goal ?? 0, ...widths.map((point) => point[1])) || 1;
  const at = ([count, size]) => [4 + (292 * count) / end, 92 - (86 * size) / top];
  const add = (tag, attributes, text = "") => {
    const shape = document.createElementNS(chart.namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
    shape.textContent = text;
    chart.append(shape);
  };
  const line = (points, kind) => add("polyline", { points: points.map(at).join(" "), class: kind });

  line([[0, 0], [end, 0]], "axis");
  add("text", { x: 4, y: 106 }, "0");
  add("text", { x: 296, y: 106, "text-anchor": "end" }, `${whole(end)} labels`);
  if (goal !== null) {
    line([[0, goal], [end, goal]], "goal");
    add("text", { x: 4, y: at([0, goal])[1] + 13, class: "goal" }, `goal ${rounded(goal)}`);
  }
  if (finish) line([[labels, width], [finish, Math.min(goal, width)]], "ahead");
  line(widths, "measured");
  for (const [cx, cy] of widths.slice(-30).map(at)) add("circle", { cx, cy, r: 3 });
  chart.setAttribute("aria-label", `The width was ${rounded(width)} at ${labels} labels.`);
}

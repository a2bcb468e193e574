// The screens that list things: a coder's own answers, and the owner's view of the study.

import { button, counted, element, made, onSubmit, showError } from "./dom.js";
import { ask } from "./server.js";
import { directionOf } from "./texts.js";

const LISTED_CHARACTERS = 400;

let send;
export const setUp = (sender) => (send = sender);

const rowOf = (cells, tag = "td") => made("tr", cells.map((cell) => made(tag, cell)));

function item(text, about, action = []) {
  const lines = [made("p", text, { dir: directionOf(text) }), made("p", about, { className: "quiet" })];
  return made("li", [made("div", lines), ...action]);
}

const whole = ({ texts }) => texts.map(({ text }) => text).join(" · ");

export async function showAnswers() {
  const items = (await ask("answers")).map(({ entry, text, answer, settles, note }) => {
    const change = button("Change", () => send("revisit", { entry }));
    change.ariaLabel = `Change ${answer}: ${text}`;
    return item(text, [settles ? "Settled as " : "", made("b", answer), note && ` (${note})`], [change]);
  });
  element("answer-list").replaceChildren(...(items.length ? items : [made("li", "None yet.")]));
}

export function agreementOf({ rows, alpha, unweighted }) {
  const texts = `${counted(rows, "text")} with two coders`;
  if (alpha === null) return `On ${texts}, all labels are the same, so alpha is not defined.`;
  return (
    `On ${texts}, Krippendorff's alpha is ${alpha.toFixed(2)}, weighted to stand for the whole ` +
    `table (${unweighted.toFixed(2)} unweighted).${rows < 30 ? " So few texts say little." : ""}`
  );
}

export async function showOverview() {
  const { coders, copies, secondOpinions, agreements, disputes, ending } = await ask("overview");
  element("coders").replaceChildren(...coders.map(coderRow));
  element("to-come").textContent =
    `${counted(secondOpinions, "second opinion")} still to come.` +
    (copies ? ` ${counted(copies, "row")} repeated a text, and took its answers.` : "");
  element("finishing").hidden = ending === "stopped";
  element("resuming").hidden = !ending || ending === "rows";
  const sentences = agreements.map((one) => made("p", `${one.variable}: ${agreementOf(one)}`));
  if (!sentences.length) sentences.push(made("p", "No text has two coders' labels yet."));
  element("agreements").replaceChildren(...sentences);
  element("disputes").replaceChildren(...disputes.map(disputeItem));
}

function coderRow({ name, labels, skips, hasLink }, place) {
  const replace = button("Replace", () => revoke(name, place === 0).catch(report));
  replace.ariaLabel = `Replace the link of ${name}`;
  return rowOf([made("bdi", name), String(labels), String(skips), hasLink ? replace : "none"]);
}

async function revoke(coder, isOwn) {
  if (!confirm(`The link that ${coder} has will stop working. Make a new one?`)) return;
  const { link } = await ask("revoke", { coder });
  if (isOwn) location.replace(new URL(link).pathname);
  else element("new-link").textContent = `${coder} now labels at ${link}`;
}

function disputeItem(row) {
  const said = row.said.map(([coder, label]) => `${coder}: ${label}`).join(" · ");
  const settle = button("Settle", () => send("dispute", { row: row.id }));
  return item(whole(row).slice(0, LISTED_CHARACTERS), said, [settle]);
}

export async function reveal() {
  element("revealed").replaceChildren("Working them out…");
  try {
    const { estimates, level, warnings, mistakes } = await ask("results");
    const head = made("thead", rowOf(["Term", "Estimate", `${level} interval`], "th"));
    const body = made("tbody", estimates.map((cells) => rowOf(cells)));
    const items = mistakes.map((row) =>
      item(whole(row), ["Label: ", made("b", row.label), " · LLM: ", made("b", row.llm), ` ${row.reason}`]),
    );
    element("revealed").replaceChildren(
      made("table", [head, body]),
      ...warnings.map((warning) => made("p", `Warning: ${warning}`)),
      made("ul", items.length ? items : [made("li", "No mistake so far.")], { className: "listing" }),
    );
  } catch (error) {
    element("revealed").replaceChildren(error.message);
  }
  element("revealed").focus();
}

const report = (error) => showError(error.message);

element("reveal").onclick = reveal;
element("finish").onclick = () => {
  if (confirm("Stop labeling for all coders, and go to the results?")) send("finish");
};
onSubmit("resuming", () => send("resume", { more: Number(element("further").value) }));

// One text at a time. The server decides everything; whatever it sends is shown as plain text.

import { showProgress } from "./progress.js";

const MOST_WITH_KEYS = 10;
const LONG_TEXT = 600;
const ENDINGS = {
  width: "The interval is as short as you asked for.",
  budget: "All the labels in the budget are made.",
  rows: "Every text has been labeled or skipped.",
  stopped: "Labeling is finished for now.",
};
const NO_SERVER =
  "dippi label is not answering. Every label counted here is saved. Run the same command " +
  "again, and open its new link.";

const element = (id) => document.getElementById(id);
const entry = element("entry");

let task, view, timer;
// The row on the screen, and the choices that match what is typed, best first.
let row = null, matches = [], marked = 0;
const ticked = new Set();
let isSettling = false, isSaving = false, isCutOff = false;
// Counts the requests, so that a slow look at the progress cannot bring back an older text.
let turn = 0;

function made(tag, text, properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text, ...properties });
}

function showError(message) {
  element("error").textContent = message ?? "";
  element("error").hidden = !message;
}

async function ask(name, body) {
  const posting = { method: "POST", headers: { "Content-Type": "application/json" } };
  let response;
  try {
    response = await fetch(name, body && { ...posting, body: JSON.stringify(body) });
  } catch {
    isCutOff = true;
    throw new Error(NO_SERVER);
  }
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

// The next text appears only once the server has said that this answer is on the disk.
async function send(action, body = {}) {
  if (isSaving) return;
  isSaving = true;
  turn += 1;
  try {
    const next = await ask(action, { row: row?.id, ...body });
    showError(null);
    show(next, true);
  } catch (error) {
    showError(`That was not saved. ${error.message}`);
  } finally {
    isSaving = false;
    lookAgainSoon();
  }
}

async function refresh() {
  const own = ++turn;
  try {
    if (!task) showTask(await ask("assignment"));
    const next = await ask("view");
    if (isCutOff) showError(null);
    isCutOff = false;
    if (own === turn && !isSaving) show(next, false);
  } catch (error) {
    if (element("error").hidden) showError(error.message);
  }
  lookAgainSoon();
}

function lookAgainSoon() {
  clearTimeout(timer);
  timer = setTimeout(refresh, row || view?.ending || isCutOff ? 1500 : 100);
}

function answer(value) {
  if (row) send(isSettling ? "settle" : "label", { answer: value, note: element("note").value });
}

function choose(place) {
  if (!task.takesSeveral) return answer(place);
  if (!ticked.delete(place)) ticked.add(place);
  entry.value = "";
  showChoices();
  backToLabels();
}

// Showing

const isSearched = () => task.choices.length > MOST_WITH_KEYS;
const isTyped = () => isSearched() || !task.choices.length;

function keyOf(place) {
  const areDigits = task.choices.every((choice) => /^\d$/.test(choice.name));
  return areDigits ? task.choices[place].name : String((place + 1) % 10);
}

function showTask(given) {
  task = given;
  const examples = task.examples.map(([text, label]) => `Example: ${text}\n→ ${label}`);
  element("instructions").textContent = [task.instructions, ...examples].join("\n\n");
  element("guide").hidden = !task.instructions;
  element("lead-in").textContent = task.leadIn && `${task.leadIn} …`;
  element("typed").hidden = element("hint").hidden = !isTyped();
  element("typed-label").textContent = isSearched()
    ? "Type part of a label, and choose with the arrow keys"
    : "The number, with a point for decimals";
  element("several").hidden = !task.takesSeveral;
  element("enter").hidden = task.takesSeveral;
  entry.inputMode = isSearched() ? "search" : "decimal";
  element("choices").classList.toggle("many", isSearched());
}

function showChoices() {
  const typed = entry.value.trim().toLowerCase();
  const rank = ({ name, code }) => {
    const words = [name.toLowerCase(), code.toLowerCase()];
    const tests = [(w) => w === typed, (w) => w.startsWith(typed), (w) => w.includes(typed)];
    return tests.findIndex((test) => words.some(test));
  };
  const ranks = task.choices.map(rank);
  matches = [...ranks.keys()].filter((place) => ranks[place] >= 0);
  matches.sort((one, other) => ranks[one] - ranks[other]);
  element("choices").replaceChildren(...matches.map(choiceButton));
  // With nothing typed nothing is marked, so that a stray Enter gives no label.
  mark(typed ? 0 : -1);
  const names = [...ticked].map((place) => task.choices[place].name).join("; ");
  element("save-codes").textContent = names ? `Save (Enter): ${names}` : "No code applies (Enter)";
}

function choiceButton(place) {
  const { name, code } = task.choices[place];
  const button = made("button", "", { type: "button", onclick: () => choose(place) });
  if (task.takesSeveral) button.setAttribute("aria-pressed", ticked.has(place));
  if (!isSearched()) button.append(made("kbd", keyOf(place)));
  else if (code !== name) button.append(made("kbd", code));
  button.append(made("bdi", name));
  return button;
}

function mark(place) {
  const buttons = [...element("choices").children];
  marked = Math.min(place, buttons.length - 1);
  buttons.forEach((button, own) => button.classList.toggle("marked", own === marked));
  buttons[marked]?.scrollIntoView({ block: "nearest" });
}

function show(next, isAfterAnswer) {
  const hadEnded = !element("ended").hidden;
  view = next;
  isSettling &&= Boolean(view.agreement?.first);
  const nextRow = isSettling ? view.agreement.first : view.row;
  const isNew = isAfterAnswer || nextRow?.id !== row?.id;
  row = nextRow;
  const isEnded = !row && Boolean(view.ending);
  element("coder").textContent = view.coder;
  element("labeling").hidden = !row;
  element("ended").hidden = !isEnded;
  element("waiting").hidden = Boolean(row) || isEnded;
  element("waiting").textContent = view.awaitsLlm
    ? "The LLM reads all the texts once its examples are labeled. The terminal shows its progress."
    : "Choosing the next texts…";
  element("finish").hidden = !view.leads || view.ending === "stopped" || isEnded || isSettling;
  element("undo").disabled = !view.last || isSettling;
  element("skip").disabled = !row || isSettling;
  element("add-note").disabled = !row;
  element("last").textContent = view.last ? `Saved: ${view.last}` : "";
  showProgress(view.progress);
  if (view.problem) showError(view.problem);
  if (row && isNew) showRow();
  if (isEnded) showEnding();
  if (isEnded && !hadEnded) element("ending").focus();
}

function showRow() {
  const parts = row.texts.flatMap(({ field, text }) => [
    ...(row.texts.length > 1 ? [made("h3", field)] : []),
    made("p", text, { dir: "auto", className: text.length > LONG_TEXT ? "long" : "" }),
  ]);
  element("texts").replaceChildren(...parts);
  element("texts").dataset.row = row.id;
  element("texts").scrollTop = 0;
  const said = (row.said ?? []).map(([coder, label, note]) =>
    made("li", `${coder}: ${label}${note && ` (${note})`}`),
  );
  element("said").replaceChildren(...said);
  element("said").hidden = !said.length;
  entry.value = element("note").value = element("reason").value = "";
  ticked.clear();
  showChoices();
  backToLabels();
}

function showEnding() {
  const { agreement } = view;
  element("ending").textContent = ENDINGS[view.ending];
  element("results").hidden = !view.leads;
  element("agreement").hidden = !agreement;
  element("settle").hidden = !agreement?.disputed;
  if (!agreement) return;
  const alpha = agreement.alpha?.toFixed(2) ?? "not defined";
  element("agreement").textContent =
    `On the ${agreement.rows} texts with two coders, Krippendorff's alpha is ${alpha}.`;
  element("settle").textContent = `Settle disagreements (${agreement.disputed})`;
}

function backToLabels() {
  element("skipping").hidden = true;
  element("noting").hidden = !element("note").value;
  (isTyped() ? entry : element("texts")).focus({ preventScroll: true });
}

// Acting

function open(form, input) {
  element(form).hidden = false;
  element(input).focus();
}

function onSubmit(form, action) {
  element(form).addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

element("undo").onclick = () => send("undo");
element("skip").onclick = () => open("skipping", "reason");
element("add-note").onclick = () => open("noting", "note");
element("finish").onclick = () => {
  if (confirm("Stop labeling for all coders, and go to the results?")) send("finish");
};
element("settle").onclick = () => {
  isSettling = true;
  show(view, true);
};
element("save-codes").onclick = () => answer([...ticked]);
entry.oninput = () => isSearched() && showChoices();
onSubmit("noting", backToLabels);
onSubmit("skipping", () => send("skip", { note: element("reason").value }));
onSubmit("typed", () => {
  const typed = entry.value.trim();
  // A comma may mark decimals or thousands, so it is refused and not guessed at.
  if (!isSearched()) answer(/^[-+]?(\d+\.?\d*|\.\d+)$/.test(typed) ? Number(typed) : null);
  else if (marked >= 0) choose(matches[marked]);
  else if (task.takesSeveral && !typed) answer([...ticked]);
});

document.addEventListener("keydown", (event) => {
  const isTyping = event.target instanceof HTMLInputElement;
  if (!task || event.ctrlKey || event.metaKey || event.isComposing) return;
  if (event.key === "Escape") return event.target === entry ? entry.blur() : backToLabels();
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (step && event.target === entry && isSearched()) {
    event.preventDefault();
    return mark(Math.max(marked + step, 0));
  }
  // A key that is held down must not label texts that nobody has read.
  if (event.repeat && event.key === "Enter") event.preventDefault();
  if (event.repeat || (isTyping && !event.altKey)) return;
  // By the key's place where its character is of no use, as on French and Arabic keyboards.
  const byPlace = event.code.replace(/^(Key|Digit|Numpad(?=Enter))/, "");
  const key = (/^[a-z\d]$/i.test(event.key) ? event.key : byPlace).toLowerCase();
  const button = { u: "undo", s: "skip", n: "add-note" }[key];
  const place = isTyped() ? -1 : task.choices.findIndex((_, own) => keyOf(own) === key);
  if (button) element(button).click();
  else if (place >= 0 && !event.altKey) choose(place);
  else if (key === "enter" && task.takesSeveral && event.target.id === "texts") answer([...ticked]);
  else return;
  event.preventDefault();
});

refresh();

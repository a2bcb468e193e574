// The screen for one task: its text, a control for each question, the note and the skip.

import { controlFor } from "./controls.js";
import { counted, element, made, onSubmit, showError } from "./dom.js";
import { textsOf } from "./texts.js";

// Nobody has read a text this soon. What comes earlier is a stray second click or key.
const UNREAD_MILLISECONDS = 350;
const WAYS_OUT = { label: "Labeling has ended: leave this text", correction: "Keep my answer", dispute: "Stop settling" };

let assignment, controls, send, task, readyTimer;
// The control that keys go to, and whether any code was ticked or unticked for this text.
let active = 0, isTouched = false;

export function setUp(given, sender) {
  [assignment, send] = [given, sender];
  const { questions, examples, instructions, leadIn, pair } = assignment;
  const isAlone = questions.length === 1;
  controls = questions.map((question, place) =>
    controlFor(question, { isAlone, isReady, onChange, onAnswer: () => onAnswer(place) }),
  );
  element("controls").replaceChildren(...(isAlone ? [controls[0].node] : questions.map(fieldset)));
  element("question").textContent = isAlone ? questions[0].wording : "Answer each question.";
  const shown = examples.map(([text, label]) => `Example: ${text}\n→ ${label}`);
  element("instructions").textContent = [instructions, ...shown].join("\n\n");
  element("guide").hidden = !instructions;
  // A prompt's "Grade:" adds nothing, but a sentence that the labels complete does.
  element("lead-in").textContent = isAlone && /[^:\s]\s*$/.test(leadIn) ? `${leadIn} …` : "";
  element("hint").hidden = !controls.some((control) => control.input);
  element("save").hidden = isAlone && !controls[0].takesSeveral;
  document.body.classList.toggle("wide", pair.length > 0);
}

function fieldset({ wording }, place) {
  const own = made("fieldset", [made("legend", wording), controls[place].node], { tabIndex: -1 });
  own.addEventListener("focusin", () => (active = place));
  return own;
}

export function showTask(view) {
  task = view.task;
  const texts = element("texts");
  texts.replaceChildren(...textsOf(view.row, assignment));
  texts.dataset.row = view.row.id;
  texts.dataset.task = task.id;
  texts.scrollTop = 0;
  const said = (task.said ?? []).map(([coder, label, note]) =>
    made("li", [made("bdi", coder), ": ", made("b", label), note && ` (${note})`]),
  );
  element("said").replaceChildren(...said);
  element("said").hidden = !said.length;
  element("context").textContent = contextOf(task);
  element("context").hidden = !contextOf(task);
  element("note").value = task.note;
  element("reason").value = task.reason ?? "";
  element("pass").textContent = WAYS_OUT[task.kind];
  controls.forEach((control, place) => control.show(task.answers?.[place]));
  [active, isTouched] = [0, Boolean(task.answers)];
  showSave();
  backToLabels();
  element("controls").ariaBusy = true;
  clearTimeout(readyTimer);
  readyTimer = setTimeout(() => (element("controls").ariaBusy = false), UNREAD_MILLISECONDS);
}

function contextOf({ kind, earlier, disputes }) {
  const before = earlier ? `Your earlier answer: ${earlier}.` : "";
  if (kind !== "dispute") return before;
  return `Give the label that counts. ${counted(disputes, "disagreement")} to settle. ${before}`;
}

function isReady() {
  const isEarly = element("controls").ariaBusy === "true";
  if (isEarly) element("last").dataset.aside = "A second press was ignored. ";
  return !isEarly;
}

function showSave() {
  const names = controls.length === 1 && controls[0].takesSeveral ? controls[0].names() : null;
  const words = names === null ? "Save" : names ? `Save: ${names}` : "No code applies";
  element("save").replaceChildren(made("bdi", words), made("kbd", "Enter"));
}

function onChange() {
  isTouched = true;
  showSave();
  backToLabels();
}

function onAnswer(place) {
  if (!isReady()) return;
  active = Math.min(place + 1, controls.length - 1);
  // "No code applies" is an answer too, so a lone Enter only goes to its button.
  const isLone = controls[place].takesSeveral && !isTouched;
  if (controls.length === 1 && !isLone) save();
  else if (active === place) element("save").focus();
  else backToLabels();
}

function save() {
  if (!isReady()) return;
  const answers = controls.map((control) => control.answer());
  if (answers.includes(null)) {
    active = answers.indexOf(null);
    backToLabels();
    return showError("Answer each of the questions.");
  }
  const answer = controls.length === 1 ? answers[0] : answers;
  const action = task.kind === "dispute" ? "settle" : "label";
  send(action, { task: task.id, answer, note: element("note").value });
}

export function backToLabels() {
  element("skipping").hidden = true;
  element("noting").hidden = !element("note").value;
  element("texts").focus({ preventScroll: true });
  controls[active].focus();
}

// True if the key was one of the task's.
export function press(key, target) {
  if (key !== "enter") return controls[active].press(key);
  const isOnLabels = target.matches("#texts, fieldset") && !element("save").hidden;
  if (isOnLabels) onAnswer(active);
  return isOnLabels;
}

function open(form, input) {
  element(form).hidden = false;
  element(input).focus();
}

element("save").onclick = save;
element("skip").onclick = () => open("skipping", "reason");
element("add-note").onclick = () => open("noting", "note");
element("pass").onclick = () => send("pass", { task: task.id });
onSubmit("noting", () => {
  // A settlement's note is saved with it.
  if (task.kind !== "dispute") send("note", { task: task.id, note: element("note").value });
  backToLabels();
});
onSubmit("skipping", () =>
  send("skip", { task: task.id, note: element("reason").value, remark: element("note").value }),
);

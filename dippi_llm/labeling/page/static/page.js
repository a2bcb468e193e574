// Which screen is shown, and when it may change. The server decides everything else.

import { counted, element, showError } from "./dom.js";
import * as lists from "./lists.js";
import { showProgress } from "./progress.js";
import { ask, CutOff, Stale } from "./server.js";
import * as task from "./task.js";

const ENDINGS = {
  width: "The interval is as short as you asked for.",
  budget: "All the labels in the budget are made.",
  rows: "Every text has been labeled or skipped.",
  stopped: "Labeling is finished for now.",
};
const LISTS = { answers: lists.showAnswers, overview: lists.showOverview };

let view, timer, assignmentId, screen = "work";
let isSaving = false, isAnswering = false, isCutOff = false, isUnsaved = false;
// Counts the requests, so that a slow look at the progress cannot bring back an older text.
let turn = 0;
// Actions go out one by one, in the order that they were made.
let queue = Promise.resolve();

function send(action, body = {}) {
  if (isAnswering) return;
  // Only a note leaves the text on the screen, and open to a further action.
  isAnswering = action !== "note";
  queue = queue.then(async () => {
    await save(action, body);
    if (action !== "note") isAnswering = false;
  });
}

function undo() {
  queue = queue.then(() => view.lastEntry && save("undo", { entry: view.lastEntry }));
}

// The next text appears only once the server has said that this answer is on the disk.
async function save(action, body) {
  isSaving = true;
  turn += 1;
  try {
    const next = await ask(action, { ...body, assignment: assignmentId });
    isCutOff = isUnsaved = false;
    showError(null);
    delete element("last").dataset.aside;
    screen = "work";
    show(next);
  } catch (error) {
    isCutOff = isUnsaved = error instanceof CutOff;
    if (error instanceof Stale) await catchUp().catch(() => {});
    showError(`That was not saved. ${error.message}`);
  }
  isSaving = false;
  lookAgainSoon();
}

async function catchUp() {
  const next = await ask("view");
  await keepUpWith(next);
  show(next);
}

async function refresh() {
  const own = ++turn;
  try {
    const next = await ask("view");
    await keepUpWith(next);
    // That an answer was not saved must stay in view until the coder gives it again.
    if (isCutOff) showError(isUnsaved ? "dippi label is back. Give your last answer again." : null);
    isCutOff = false;
    // The owner's screen keeps up, unless that would take a button from under the keyboard.
    const hasMoved = JSON.stringify(next.progress) !== JSON.stringify(view?.progress);
    const isInList = document.activeElement.closest("#coders, #disputes");
    if (screen === "overview" && hasMoved && !isInList) lists.showOverview().catch(() => {});
    // Only the coder's own action takes a text off their screen.
    const wouldSwap = view?.task && view.task.id !== next.task?.id;
    if (wouldSwap) showProgress(next.progress);
    else if (own === turn && !isSaving) show(next);
  } catch (error) {
    isCutOff = error instanceof CutOff;
    if (element("error").hidden) showError(error.message);
  }
  lookAgainSoon();
}

// After a restart the prompt may be another, and with it the question and the choices.
async function keepUpWith(next) {
  if (next.assignment === assignmentId) return;
  task.setUp(await ask("assignment"), send);
  assignmentId = next.assignment;
  if (view?.task) task.showTask(view);
}

function lookAgainSoon() {
  clearTimeout(timer);
  const isRowNear = view && !view.task && !view.ending && !view.awaitsOthers && !view.awaitsLlm;
  timer = setTimeout(refresh, isRowNear && !isCutOff ? 100 : 1500);
}

function show(next) {
  const hadEnded = !element("ended").hidden, shownTask = view?.task?.id;
  view = next;
  const isWorking = screen === "work", isEnded = !view.task && Boolean(view.ending);
  for (const name of ["work", ...Object.keys(LISTS)]) {
    element(`to-${name}`).ariaCurrent = name === screen ? "page" : null;
    if (name in LISTS) element(name).hidden = name !== screen;
  }
  element("coder").textContent = view.coder;
  element("to-overview").hidden = !view.leads;
  element("labeling").hidden = !isWorking || !view.task;
  element("ended").hidden = !isWorking || !isEnded;
  element("waiting").hidden = !isWorking || Boolean(view.task) || isEnded;
  say("waiting", whyWaiting());
  element("actions").hidden = !isWorking;
  element("undo").disabled = !view.lastEntry;
  element("skip").disabled = !view.task || view.task.kind === "dispute";
  element("add-note").disabled = !view.task;
  element("pass").hidden = !view.task?.mayPass;
  say("last", view.stored);
  showProgress(view.progress);
  if (view.problem) showError(view.problem);
  if (view.task && view.task.id !== shownTask) task.showTask(view);
  if (isEnded) showEnding();
  if (isEnded && isWorking && !hadEnded) element("ending").focus();
}

// A screen reader repeats a status whenever it is written.
function say(id, text) {
  if (element(id).textContent !== text) element(id).textContent = text;
}

function whyWaiting() {
  if (view.awaitsLlm) {
    return "The LLM reads all the texts once its examples are labeled. The terminal shows its progress.";
  }
  return view.awaitsOthers ? "The last texts are with other coders." : "Choosing the next texts…";
}

function showEnding() {
  const { agreement, ending, leads, progress } = view;
  const toCome = ending === "stopped" ? 0 : progress.secondOpinions;
  element("ending").textContent = toCome ? "Your part is done, for now." : ENDINGS[ending];
  element("outstanding").textContent = toCome
    ? `${ENDINGS[ending]} ${counted(toCome, "second opinion")} still to come from other coders.`
    : "Every answer is saved. This link stays yours.";
  element("results").hidden = element("about-table").hidden = !leads;
  element("agreement").hidden = !agreement;
  element("settle").hidden = !agreement?.disputed;
  if (!agreement) return;
  element("agreement").textContent = lists.agreementOf(agreement);
  element("settle").textContent = `Settle disagreements (${agreement.disputed})`;
}

async function goTo(name) {
  try {
    await LISTS[name]?.();
  } catch (error) {
    return showError(error.message);
  }
  element("revealed").replaceChildren();
  screen = name;
  show(view);
  if (name in LISTS) element(`${name}-title`).focus();
  else if (view.task) task.backToLabels();
}

function onKey(event) {
  // A key that is held down must not label texts that nobody has read.
  if (event.repeat && event.key === "Enter") event.preventDefault();
  if (!view || screen !== "work" || event.ctrlKey || event.metaKey || event.isComposing) return;
  const isTyping = event.target instanceof HTMLInputElement;
  if (event.key === "Escape" && view.task) {
    const isInControl = isTyping && event.target.closest("#controls");
    return isInControl ? element("texts").focus() : task.backToLabels();
  }
  const pages = { PageDown: 1, PageUp: -1 }[event.key];
  if (pages && isTyping) {
    event.preventDefault();
    return element("texts").scrollBy(0, 0.8 * pages * element("texts").clientHeight);
  }
  if (event.repeat || (isTyping && !event.altKey)) return;
  // By the key's place where its character is of no use, as on French and Arabic keyboards.
  const byPlace = event.code.replace(/^(Key|Digit|Numpad(?=Enter))/, "");
  const key = (/^[a-z\d]$/i.test(event.key) ? event.key : byPlace).toLowerCase();
  const button = { u: "undo", s: "skip", n: "add-note" }[key];
  if (button) element(button).click();
  if (button || (view.task && !event.altKey && task.press(key, event.target))) event.preventDefault();
}

lists.setUp(send);
element("undo").onclick = undo;
element("settle").onclick = () => send("dispute");
element("see-estimate").onclick = () => goTo("overview").then(lists.reveal);
for (const name of ["work", ...Object.keys(LISTS)]) element(`to-${name}`).onclick = () => goTo(name);
document.addEventListener("keydown", onKey);
// The second half of a double click would land on whatever the first has brought up.
document.addEventListener(
  "click",
  (event) => {
    if (event.detail < 2 || !event.target.closest("button")) return;
    event.preventDefault();
    event.stopPropagation();
  },
  { capture: true },
);

refresh();

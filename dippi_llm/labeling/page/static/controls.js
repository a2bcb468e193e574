// What one question is answered with. Each control has a `node`, and can `show` an earlier
// answer, tell its `answer`, take the `focus`, and `press` a key. It calls `onAnswer` when the
// coder is done with it, and `onChange` when they have ticked or unticked a code.

import { button, made } from "./dom.js";

const MOST_WITH_KEYS = 10;
const OTHER_KEYS = ["u", "s", "n"];

export function controlFor(question, handlers) {
  return question.choices.length ? new Choices(question, handlers) : new Box(question, handlers);
}

function typedForm(label, input, onEnter, more = []) {
  const form = made("form", [made("label", [made("span", label), input]), ...more]);
  form.onsubmit = (event) => {
    event.preventDefault();
    onEnter();
  };
  return form;
}

class Box {
  constructor({ kind }, { onAnswer, isAlone }) {
    const inputMode = kind === "number" ? "decimal" : "text";
    this.input = made("input", [], { autocomplete: "off", dir: "auto", inputMode });
    const save = isAlone ? [made("button", ["Save ", made("kbd", "Enter")])] : [];
    const onEnter = () => this.answer() !== null && onAnswer();
    this.node = typedForm(kind === "number" ? "The number" : "The label", this.input, onEnter, save);
  }

  show(answer) {
    this.input.value = answer ?? "";
  }

  answer() {
    return this.input.value.trim() || null;
  }

  focus() {
    this.input.focus({ preventScroll: true });
    this.input.select();
  }

  press() {
    return false;
  }
}

// A code's own digit or letter where each has one, or else the digits in order.
function keysFor(choices) {
  const codes = choices.map(({ code }) => code);
  const names = choices.map(({ name }) => name.toLowerCase());
  const digits = [names, codes].find((own) => own.every((one) => /^\d$/.test(one)));
  if (digits) return digits;
  const letters = names.map((name) => name[0]);
  const areFree = letters.every((one) => /[a-z]/.test(one) && !OTHER_KEYS.includes(one));
  const areLetters = areFree && names.some((name) => name.length === 1);
  if (areLetters && new Set(letters).size === letters.length) return letters;
  return choices.map((_, place) => String((place + 1) % 10));
}

const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase().trim();

class Choices {
  constructor({ kind, choices, wording }, handlers) {
    Object.assign(this, { choices, handlers, takesSeveral: kind === "several", chosen: new Set() });
    this.keys = choices.length > MOST_WITH_KEYS ? [] : keysFor(choices);
    this.buttons = choices.map((choice, place) => this.buttonFor(choice, place));
    this.list = made("div", this.buttons, { className: "choices", role: "group", ariaLabel: wording });
    this.node = made("div", [this.list], { className: "control" });
    if (!this.keys.length) this.addSearch();
  }

  buttonFor({ name, code }, place) {
    const key = this.keys[place] ?? code;
    const hint = key.toLowerCase() === name.toLowerCase() ? [] : [made("kbd", key.toUpperCase())];
    const own = button([...hint, made("bdi", name)], () => this.choose(place));
    if (this.keys.length) own.ariaKeyShortcuts = key;
    return own;
  }

  addSearch() {
    this.input = made("input", [], { autocomplete: "off", dir: "auto" });
    this.input.oninput = () => this.search();
    this.input.onkeydown = (event) => {
      const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
      if (!step) return;
      event.preventDefault();
      this.mark(Math.max(this.marked + step, 0));
    };
    this.status = made("span", [], { className: "unseen", role: "status" });
    const onEnter = () => {
      if (this.marked >= 0) this.choose(this.matches[this.marked]);
      else if (this.takesSeveral && !this.input.value.trim()) this.handlers.onAnswer();
    };
    this.node.prepend(typedForm("Type to search", this.input, onEnter, [this.status]));
    this.list.classList.add("many");
  }

  search() {
    const typed = folded(this.input.value);
    const tests = [(w) => w === typed, (w) => w.startsWith(typed), (w) => w.includes(typed)];
    const ranks = this.choices.map(({ name, code }) =>
      tests.findIndex((test) => [name, code].map(folded).some(test)),
    );
    this.matches = [...ranks.keys()].filter((place) => ranks[place] >= 0);
    this.matches.sort((one, other) => ranks[one] - ranks[other]);
    this.list.replaceChildren(...this.matches.map((place) => this.buttons[place]));
    if (!this.matches.length) this.list.append("No label matches.");
    // With nothing typed nothing is marked, so that a stray Enter gives no label.
    this.mark(typed ? 0 : -1);
  }

  mark(position) {
    this.marked = Math.min(position, this.matches.length - 1);
    const place = this.matches[this.marked];
    this.buttons.forEach((one, own) => one.classList.toggle("marked", own === place));
    this.buttons[place]?.scrollIntoView({ block: "nearest" });
    this.status.textContent = this.choices[place]?.name ?? "";
  }

  choose(place) {
    if (!this.handlers.isReady()) return;
    if (!this.takesSeveral) this.chosen.clear();
    if (!this.chosen.delete(place)) this.chosen.add(place);
    this.show([...this.chosen]);
    (this.takesSeveral ? this.handlers.onChange : this.handlers.onAnswer)();
  }

  show(answer) {
    this.chosen = new Set([answer ?? []].flat());
    this.buttons.forEach((one, place) => (one.ariaPressed = this.chosen.has(place)));
    if (!this.input) return;
    this.input.value = "";
    this.search();
  }

  answer() {
    return this.takesSeveral ? [...this.chosen] : ([...this.chosen][0] ?? null);
  }

  names() {
    return [...this.chosen].map((place) => this.choices[place].name).join("; ");
  }

  focus() {
    (this.input ?? this.node.closest("fieldset"))?.focus({ preventScroll: true });
  }

  press(key) {
    if (this.keys.includes(key)) this.choose(this.keys.indexOf(key));
    return this.keys.includes(key);
  }
}

// A row's texts, each paragraph in its own direction, and two answers side by side.

import { made } from "./dom.js";

const LONG_TEXT = 600;
const RIGHT_TO_LEFT = /[\p{sc=Arabic}\p{sc=Hebrew}\p{sc=Syriac}\p{sc=Thaana}\p{sc=Nko}\p{sc=Adlam}]/u;

// By most of its letters. Browsers go by the first, which may be a Latin name's.
export function directionOf(text) {
  const letters = text.replace(/https?:\S+|@\w+/g, "").match(/\p{L}/gu) ?? [];
  const against = letters.filter((letter) => RIGHT_TO_LEFT.test(letter));
  return 2 * against.length > letters.length ? "rtl" : "ltr";
}

export function textsOf(row, { headings, pair }) {
  const isLong = pair.length || row.texts.some(({ text }) => text.length > LONG_TEXT);
  const block = ({ field, text }) => {
    const heading = row.texts.length > 1 ? [made("h3", headings[field] ?? field)] : [];
    const lines = text.split(/\r?\n/).map((line) => made("p", line, { dir: directionOf(line) }));
    return made("div", [...heading, ...lines], { className: isLong ? "long" : "" });
  };
  const alone = row.texts.filter(({ field }) => !pair.includes(field)).map(block);
  const sides = row.texts.filter(({ field }) => pair.includes(field)).map(block);
  return sides.length ? [...alone, made("div", sides, { className: "pair" })] : alone;
}

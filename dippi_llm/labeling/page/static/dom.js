// Whatever the server sends is put on the page as plain text.

export const element = (id) => document.getElementById(id);

// `content` is a text, or a list of texts and elements.
export function made(tag, content = [], properties = {}) {
  const own = Object.assign(document.createElement(tag), properties);
  own.append(...[content].flat());
  return own;
}

export const button = (content, onclick) => made("button", content, { type: "button", onclick });

export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export function showError(message) {
  element("error").textContent = message ?? "";
  element("error").hidden = !message;
}

export function onSubmit(form, action) {
  element(form).addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

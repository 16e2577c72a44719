// The key that the service asks for. It lasts as long as the tab.

import { button, el, setText } from "./dom.js";

const ITEM = "kalmand.key";

function stored() {
  try {
    return sessionStorage.getItem(ITEM);
  } catch {
    return null; // The browser may forbid storage.
  }
}

export const key = stored();
export const headers = key ? { Authorization: `Bearer ${key}` } : {};

// A subprotocol is an HTTP token, and brackets are all that encodeURIComponent leaves and a token forbids.
const asToken = (text) => encodeURIComponent(text).replaceAll("(", "%28").replaceAll(")", "%29");
export const protocols = key ? ["kalmand", `bearer.${asToken(key)}`] : [];

const message = el("p", { role: "status", testid: "key-message" });
const input = el("input", {
  type: "password",
  required: "",
  pattern: "\\s*[!-~]+\\s*",
  autocomplete: "off",
  "aria-label": "Key",
  testid: "key-input",
});
const forget = key && button("Forget the key", () => use(null), { testid: "key-forget" });
const form = el(
  "form.notice.key-form",
  { hidden: "", testid: "key-form", submit },
  message,
  input,
  el("button", { type: "submit" }, "Use this key"),
  forget,
);

function submit(event) {
  event.preventDefault();
  use(input.value.trim());
}

/** Reloading leaves nothing on the page that another key fetched. */
function use(next) {
  try {
    if (next) sessionStorage.setItem(ITEM, next);
    else sessionStorage.removeItem(ITEM);
    location.reload();
  } catch {
    setText(message, "The key cannot be kept. Allow this site to store data, and try again.");
  }
}

function show(text) {
  if (!form.hidden) return;
  setText(message, text);
  form.hidden = false;
  input.focus();
}

/** For when the service has refused the page. Nothing else is shown until it lets it in. */
export function setLocked(locked) {
  if (locked === document.body.classList.contains("locked")) return;
  document.body.classList.toggle("locked", locked);
  form.hidden = true;
  if (locked) show(key ? "The service does not know that key. Enter another." : "This service needs a key.");
}

export function installKey(bar) {
  bar.after(form);
  const toggle = () => (form.hidden ? show("Enter another key. Changing a track needs an admin's.") : (form.hidden = true));
  if (key) bar.querySelector("nav").prepend(button("Key", toggle, { testid: "key-change" }));
}

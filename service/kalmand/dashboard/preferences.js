// What a viewer has chosen. It is kept in the browser.

const PREFIX = "kalmand-";
const chosen = new Map();

/** Storage throws where the browser blocks it, and a choice then lasts for this page only. */
function stored(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

/** Fires `change`. */
export const preferences = new EventTarget();

export function preferred(name) {
  if (!chosen.has(name)) chosen.set(name, stored((storage) => storage.getItem(PREFIX + name)));
  return chosen.get(name);
}

/** Null returns to the default. */
export function prefer(name, value) {
  chosen.set(name, value);
  stored((storage) => (value ? storage.setItem(PREFIX + name, value) : storage.removeItem(PREFIX + name)));
  preferences.dispatchEvent(new Event("change"));
}

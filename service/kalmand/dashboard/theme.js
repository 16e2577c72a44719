// Light and dark, and the style sheet's colours for canvases.

const NAMES = ["card", "text", "muted", "line", "grid", "filtered", "smoothed", "predicted", "reading", "outlier", "late"];
const KEY = "kalmand-theme";
const system = matchMedia("(prefers-color-scheme: dark)");

export const colours = {};
/** Fires `change`. */
export const theme = new EventTarget();

/** Storage throws where the browser blocks it, and the choice then lasts for this page only. */
function stored(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

export function installTheme(toggle) {
  const root = document.documentElement;
  const preferred = () => (system.matches ? "dark" : "light");
  const other = () => (root.dataset.theme === "dark" ? "light" : "dark");
  let chosen = stored((storage) => storage.getItem(KEY));

  function apply() {
    root.dataset.theme = chosen ?? preferred();
    const style = getComputedStyle(root);
    for (const name of NAMES) colours[name] = style.getPropertyValue(`--${name}`).trim();
    colours.font = `11px ${style.fontFamily}`;
    toggle.textContent = other() === "dark" ? "Dark" : "Light";
    toggle.setAttribute("aria-label", `Switch to the ${other()} theme`);
    theme.dispatchEvent(new Event("change"));
  }

  toggle.addEventListener("click", () => {
    chosen = other() === preferred() ? null : other();
    stored((storage) => (chosen ? storage.setItem(KEY, chosen) : storage.removeItem(KEY)));
    apply();
  });
  system.addEventListener("change", apply);
  apply();
}

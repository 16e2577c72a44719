// Light and dark, and the style sheet's colours for canvases.

import { prefer, preferred } from "./preferences.js";

const NAMES = ["card", "text", "muted", "line", "grid", "filtered", "smoothed", "predicted", "reading", "outlier", "late", "proposed"];
const system = matchMedia("(prefers-color-scheme: dark)");

export const colours = {};
/** Fires `change`. */
export const theme = new EventTarget();

export function installTheme(toggle) {
  const root = document.documentElement;
  const usual = () => (system.matches ? "dark" : "light");
  const other = () => (root.dataset.theme === "dark" ? "light" : "dark");

  function apply() {
    root.dataset.theme = preferred("theme") ?? usual();
    const style = getComputedStyle(root);
    for (const name of NAMES) colours[name] = style.getPropertyValue(`--${name}`).trim();
    colours.font = `11px ${style.fontFamily}`;
    toggle.textContent = other() === "dark" ? "Dark" : "Light";
    toggle.setAttribute("aria-label", `Switch to the ${other()} theme`);
    theme.dispatchEvent(new Event("change"));
  }

  toggle.addEventListener("click", () => {
    prefer("theme", other() === usual() ? null : other());
    apply();
  });
  system.addEventListener("change", apply);
  apply();
}

// The map under a geographic plan. Nothing of it is fetched until the viewer asks.

import { button, el, setText } from "../dom.js";
import { prefer, preferences, preferred } from "../preferences.js";
import { service } from "../service.js";
import { drawTiles } from "./tiles.js";

export function mapLayer(plane, signal) {
  // What is remembered is the address, so that another server is asked for anew.
  const chosen = () => {
    const map = service.status?.map;
    return map && preferred("map") === map.tiles ? map : null;
  };
  const toggle = button("Map", () => prefer("map", chosen() ? null : service.status.map.tiles), { testid: "map" });
  const credit = el("a.credit", { testid: "attribution", target: "_blank", rel: "noreferrer" });

  function show() {
    const [offered, map] = [service.status?.map, chosen()];
    if (toggle.getAttribute("aria-pressed") !== String(Boolean(map))) plane.redraw();
    toggle.hidden = !offered;
    toggle.setAttribute("aria-pressed", Boolean(map));
    if (offered) toggle.title = `Fetch a map from ${offered.tiles.split("/")[2]}, which learns what places you look at`;
    credit.hidden = !map?.attribution;
    setText(credit, map?.attribution ?? "");
    if (map?.link) credit.href = map.link;
    else credit.removeAttribute("href");
  }

  preferences.addEventListener("change", show, { signal });
  service.addEventListener("status", show, { signal });
  show();
  return { toggle, credit, draw: (context) => chosen() && drawTiles(context, plane, chosen().tiles) };
}

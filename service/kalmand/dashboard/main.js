// Starts the page, and shows the view that the address names.

import { installKey } from "./key.js";
import { Fleet } from "./overview/fleet.js";
import { overview } from "./overview/view.js";
import { service } from "./service.js";
import { creationView } from "./setup/creation.js";
import { installAlert, sourcesView } from "./setup/sources.js";
import { installTheme } from "./theme.js";
import { installZone } from "./times.js";
import { trackView } from "./track/view.js";

const PAGES = { "#/new": ["New track", creationView], "#/sources": ["Sources", sourcesView] };

function addressedTrack() {
  const id = location.hash.match(/^#\/track\/(.+)$/)?.[1];
  try {
    return id && decodeURIComponent(id);
  } catch {
    return id; // A bare % that someone typed.
  }
}

installTheme(document.getElementById("theme"));
installZone(document.getElementById("zone"));
installAlert(document.getElementById("sources"));
installKey(document.getElementById("bar"));
service.watch();

// The overview stays alive behind other views, so that its trails and its zoom are there on return.
const home = overview(new Fleet());
const main = document.getElementById("main");
main.replaceChildren(home.node);
let leaving = new AbortController();

function route(event) {
  leaving.abort();
  leaving = new AbortController();
  const id = addressedTrack();
  const [title, view] = id ? [id, (signal) => trackView(id, signal)] : (PAGES[location.hash] ?? []);
  document.title = view ? `${title} · kalmand` : "kalmand";
  home.show(!view);
  if (view) {
    const node = view(leaving.signal);
    main.append(node);
    leaving.signal.addEventListener("abort", () => node.remove());
  }
  if (event) main.querySelector(":scope > :not([hidden]) h1").focus({ preventScroll: true });
  scrollTo(0, 0);
}

addEventListener("hashchange", route);
route();

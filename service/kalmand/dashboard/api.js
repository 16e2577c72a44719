// Every request to the service. Addresses are relative, so the page works under a proxy's path.

import { headers, protocols } from "./key.js";

const RETRY_MS = { first: 250, most: 3000 };
const CSV_PAGE = 100000;
/** For a request that filters or reads a whole history. */
const PATIENCE_MS = 120000;
const TIMES = ["at", "from", "to"];

function address(path, query = {}) {
  const url = new URL(`v1/${path}`, document.baseURI);
  for (const [name, value] of Object.entries(query)) {
    if (value != null) url.searchParams.set(name, TIMES.includes(name) ? value.toFixed(6) : value);
  }
  return url;
}

async function request(url, timeout = 30000, options = {}) {
  const response = await fetch(url, { headers, cache: "no-store", signal: AbortSignal.timeout(timeout), ...options });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  const message = problem.detail ?? `The service answered ${response.status}`;
  throw Object.assign(new Error(message), { status: response.status, code: problem.code });
}

const get = async (path, query, timeout) => (await request(address(path, query), timeout)).json();
const trackPath = (id) => `tracks/${encodeURIComponent(id)}`;

export const status = () => get("status", {}, 5000);
export const track = (id) => get(trackPath(id));
export const state = (id, at) => get(`${trackPath(id)}/state`, { at });
export const particles = (id, limit) => get(`${trackPath(id)}/particles`, { limit });
export const diagnostics = (id) => get(`${trackPath(id)}/diagnostics`);
export const history = (id, query) => get(`${trackPath(id)}/history`, query, PATIENCE_MS);
export const tracks = (prefix, limit) => get("tracks", { prefix, limit });
export const profiles = async () => (await get("profiles")).items;
export const examples = async () => (await get("examples")).items;

/** A `body` is the text of JSON. */
const send = (method, path, body, query) => request(address(path, query), PATIENCE_MS, { method, body });

export const create = (id, body) => send("PUT", trackPath(id), body);
export const patch = (id, body) => send("PATCH", trackPath(id), body);
export const remove = (id) => send("DELETE", trackPath(id));
export const preview = async (id, body, query) => (await send("POST", `${trackPath(id)}/preview`, body, query)).json();
export const fit = async (id, asked) => (await send("POST", `${trackPath(id)}/fit`, JSON.stringify(asked))).json();

export const serviceAddress = () => new URL(".", document.baseURI).href.replace(/\/$/, "");
export const measurementsAddress = (id) => address(`${trackPath(id)}/measurements`).href;
export const deviceAddress = (route) => address(`devices/${route}`).href;

/** The whole history as one file. */
export async function csv(id, kind) {
  const pages = [];
  let url = address(`${trackPath(id)}/history`, { kind, format: "csv", limit: CSV_PAGE });
  while (url) {
    const response = await request(url, PATIENCE_MS);
    const text = await response.text();
    pages.push(new Blob([pages.length ? text.slice(text.indexOf("\n") + 1) : text]));
    const next = response.headers.get("Link")?.match(/<([^>]*)>/);
    url = next && new URL(next[1], url);
  }
  return new Blob(pages, { type: "text/csv" });
}

/** From `restart` on, it reconnects until it is closed. After each `onOpen` comes every match's state. */
export class Subscription {
  #socket;
  #timer;
  #delay = RETRY_MS.first;

  constructor(query, { onOpen, onUpdates, onDown }) {
    Object.assign(this, { query, onOpen, onUpdates, onDown });
  }

  restart() {
    this.close();
    const url = address("subscribe", this.query);
    url.protocol = url.protocol.replace("http", "ws");
    const socket = (this.#socket = new WebSocket(url, protocols));
    socket.onopen = () => {
      this.#delay = RETRY_MS.first;
      this.onOpen?.();
    };
    socket.onmessage = (message) => this.onUpdates(JSON.parse(message.data));
    socket.onclose = () => {
      this.onDown?.();
      // The jitter keeps many pages from all returning at one moment.
      this.#timer = setTimeout(() => this.restart(), this.#delay * (0.5 + Math.random() / 2));
      this.#delay = Math.min(2 * this.#delay, RETRY_MS.most);
    };
  }

  close() {
    clearTimeout(this.#timer);
    const socket = this.#socket;
    if (!socket) return;
    socket.onmessage = socket.onclose = null;
    // Closing in the middle of the handshake is logged as an error.
    if (socket.readyState === WebSocket.CONNECTING) socket.onopen = () => socket.close();
    else socket.close();
  }
}

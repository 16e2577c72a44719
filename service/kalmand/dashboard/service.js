// The service's health and throughput, in the top bar.

import * as api from "./api.js";
import { figures, setText } from "./dom.js";
import { count, rate, total } from "./format.js";
import { setLocked } from "./key.js";

const POLL_MS = 1000;
const RATE_POLLS = 6;

/** Fires `status` after each answer, and `back` on the first one after a failure. */
class Service extends EventTarget {
  status = null;
  #polls = [];
  #offset = 0;
  #answering = null;
  #subscribed = null;
  #lastLive = null;

  /** The server's clock, which `heard` is on. */
  now() {
    return Date.now() / 1000 + this.#offset;
  }

  get live() {
    return Boolean(this.#answering && this.#subscribed);
  }

  set subscribed(open) {
    this.#subscribed = open;
    this.#showConnection();
  }

  async watch() {
    const show = figures(document.getElementById("service"), {
      "track-count": "tracks",
      throughput: "readings/s",
      "late-count": "late",
      "outlier-count": "outliers",
      "rejected-count": "rejected",
    });
    for (;;) {
      const status = await api.status().catch((error) => {
        if (error.status === 401) setLocked(true);
        return null;
      });
      if (status) setLocked(false);
      const back = status && this.#answering === false;
      this.#answering = Boolean(status);
      if (status) show(this.#take(status));
      if (back) this.dispatchEvent(new Event("back"));
      if (status) this.dispatchEvent(new Event("status"));
      this.#showConnection();
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    }
  }

  #take(status) {
    if (status.uptime < this.status?.uptime) this.#polls = [];
    this.status = status;
    document.body.dataset.role = status.key?.role ?? "admin";
    this.#offset = status.time - Date.now() / 1000;
    this.#polls = [...this.#polls, status].slice(-RATE_POLLS);
    const [first] = this.#polls;
    const { measurements } = status;
    return {
      "track-count": count(status.tracks),
      throughput: rate((total(measurements) - total(first.measurements)) / (status.uptime - first.uptime)),
      "late-count": count((measurements.reordered ?? 0) + (measurements.backfilled ?? 0)),
      "outlier-count": count(measurements.outlier ?? 0),
      "rejected-count": count(measurements.rejected ?? 0),
    };
  }

  #showConnection() {
    const stale = this.#answering === false || this.#subscribed === false;
    const [pill, notice] = ["connection", "stale"].map((id) => document.getElementById(id));
    if (this.live) this.#lastLive = new Date();
    pill.dataset.state = stale ? "stale" : this.live ? "live" : "connecting";
    setText(pill, stale ? "Stale" : this.live ? "Live" : "Connecting");
    document.body.classList.toggle("stale", stale);
    notice.hidden = !stale;
    if (!stale) return;
    const shown = this.#lastLive ? ` What you see is from ${this.#lastLive.toLocaleTimeString()}.` : "";
    setText(notice, `No live connection to the service.${shown} Reconnecting…`);
  }
}

export const service = new Service();

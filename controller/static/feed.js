// Keeps a copy of what the controller knows, and fetches it again only when it has changed.

import { State } from "../common/state.js";
import { request } from "./api.js";

const LAYOUT_TIMEOUT_MS = 60_000;
const EVENTS_KEPT = 200;

export class Feed {
  #revision = null;
  #layout = { shape: null, places: null };
  health = null;
  /** Null while the controller has no network. */
  state = null;
  /** Newest first. */
  events = [];
  drains = [];
  /** Null unless the network has prices. */
  costPerHour = null;

  /** Returns whether anything but `health` changed. Throws ApiError. */
  async update() {
    this.health = await request("GET", "health");
    if (this.health.revision === this.#revision) return false;
    if (this.health.switches.expected) await this.#fetchAll();
    else this.state = null;
    this.#revision = this.health.revision;
    return true;
  }

  async #fetchAll() {
    const routes = ["network", "flows", "instances", "events", "drains"];
    const [network, { flows }, { instances }, { events }, { drains }] = await Promise.all(
      routes.map((route) => request("GET", route)),
    );
    const shape = JSON.stringify([network.nodes.map((node) => node.id), network.links.map(({ a, b }) => [a, b])]);
    if (shape !== this.#layout.shape) {
      const { nodes } = await request("GET", "layout", undefined, LAYOUT_TIMEOUT_MS);
      this.#layout = { shape, places: new Map(nodes.map((node) => [node.id, node])) };
    }
    const { places } = this.#layout;
    const named = [...network.nodes.map((node) => node.id), ...flows.flatMap((flow) => flow.path ?? [])];
    if (!named.every((id) => places.has(id))) {
      // The network was replaced between two requests. That raised the revision, so the next update sees all of it.
      this.#layout.shape = null;
      return;
    }
    const nodes = network.nodes.map((node) => ({ ...node, ...places.get(node.id) }));
    this.state = new State({ ...network, nodes, flows, instances });
    this.events = events.slice(-EVENTS_KEPT).reverse();
    this.drains = drains;
    this.costPerHour = network.cost_per_hour;
  }
}

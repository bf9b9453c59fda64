// The map, the flow list and the details, tied together by what is selected. The report and the live page both use it.

import { flowDetails, nodeDetails, overview } from "./details.js";
import { html, replace } from "./dom.js";
import { NetworkMap } from "./map.js";
import { FlowTable } from "./table.js";

export class Explorer {
  #state = null;
  #flowId = null;
  #nodeId = null;
  #options;

  /**
   * Options: `columns` for the list, `flowButtons(flow)` and `nodeButtons(node)` for the details, and `onFlow(flow)`,
   * told of a selection.
   */
  constructor(root, options = {}) {
    this.#options = options;
    this.map = new NetworkMap((id) => this.#selectNode(id));
    this.table = new FlowTable((id) => this.selectFlow(id), options.columns);
    this.details = html("section", { class: "details", tabindex: -1, "aria-label": "Details" });
    root.prepend(html("div", { class: "network card" }, this.map.element, this.details), this.table.element);
    root.addEventListener("keydown", (event) => event.key === "Escape" && this.#selectNode(null));
  }

  show(state) {
    this.#state = state;
    if (!state.flows.has(this.#flowId)) this.#flowId = null;
    if (!state.nodes.has(this.#nodeId)) this.#nodeId = null;
    const flow = state.flows.get(this.#flowId) ?? null;
    this.map.show(state, flow, this.#nodeId);
    this.table.show(state, this.#flowId, this.#nodeId);
    replace(this.details, this.#describe(flow, state.nodes.get(this.#nodeId)));
  }

  selectFlow(id) {
    this.#flowId = id;
    this.show(this.#state);
    const flow = this.#state.flows.get(id);
    if (!flow) return;
    this.map.reveal(flow.path ?? []);
    this.#options.onFlow?.(flow);
  }

  #selectNode(id) {
    this.#nodeId = id;
    if (this.#state) this.selectFlow(null);
  }

  #describe(flow, node) {
    const buttons = (key, onclick, ...others) =>
      html("div", { class: "buttons" }, others, html("button", { "data-key": key, onclick }, "Close"));
    if (flow) {
      const others = this.#options.flowButtons?.(flow);
      return flowDetails(
        this.#state,
        flow,
        buttons("close-flow", () => this.selectFlow(null), others),
      );
    }
    return node
      ? nodeDetails(
          this.#state,
          node,
          buttons("close-node", () => this.#selectNode(null), this.#options.nodeButtons?.(node)),
        )
      : overview(this.#state);
  }
}

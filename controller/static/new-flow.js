// The dialog that adds a flow. The controller judges the values, and its objections are shown as they come.

import { html, replace } from "../common/dom.js";
import { request } from "./api.js";

export class NewFlowDialog {
  #state = null;
  #chain = [];
  #onAdded;

  /** `onAdded` gets the flow's id once the controller has taken the request. */
  constructor(dialog, onAdded) {
    this.#onAdded = onAdded;
    this.dialog = dialog;
    this.error = dialog.querySelector("#flow-error");
    const form = dialog.querySelector("form");
    this.fields = form.elements;
    this.fields.cancel.addEventListener("click", () => dialog.close());
    this.fields.protocol.addEventListener("change", ({ target }) => {
      this.fields.src_port.disabled = this.fields.dst_port.disabled = !["udp", "tcp"].includes(target.value);
    });
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      if (form.reportValidity()) this.#send();
    });
  }

  open(state) {
    this.#state = state;
    let number = 1;
    while (state.flows.has(`flow-${number}`)) number += 1;
    this.fields.flow.value = `flow-${number}`;
    this.#offerNodes(this.fields.src, 0);
    this.#offerNodes(this.fields.dst, -1);
    const append = (type) =>
      this.#chip(type, `Append ${type}`, `+ ${type}`, () => this.#setChain([...this.#chain, type]));
    this.dialog.querySelector("#nf-types").replaceChildren(...state.types.map(append));
    this.#setChain(this.#chain.filter((type) => state.types.includes(type)));
    replace(this.error);
    this.dialog.showModal();
  }

  #offerNodes(select, fallback) {
    const ids = [...this.#state.nodes.keys()].sort(new Intl.Collator("en", { numeric: true }).compare);
    const chosen = ids.includes(select.value) ? select.value : ids.at(fallback);
    select.replaceChildren(...ids.map((id) => html("option", { value: id }, id)));
    select.value = chosen;
  }

  #chip(type, name, text, onclick) {
    const swatch = html("i", { class: `swatch ${this.#state.colourClass(type)}` });
    return html("button", { type: "button", "aria-label": name, onclick }, swatch, ` ${text}`);
  }

  #setChain(chain) {
    this.#chain = chain;
    const list = this.dialog.querySelector("#chain");
    const chips = chain.map((type, position) =>
      this.#chip(type, `Take out ${type}, step ${position + 1}`, `${position + 1}. ${type} ×`, () => {
        this.#setChain(chain.filter((_, other) => other !== position));
        list.focus();
      }),
    );
    list.replaceChildren(
      ...(chips.length ? chips : [html("span", { class: "hint" }, "Empty. Pick NFs below, in order.")]),
    );
  }

  async #send() {
    const { flow, src, dst, protocol, send } = this.fields;
    // What is left undefined stays out of the JSON.
    const number = (name) =>
      this.fields[name].disabled || !this.fields[name].value ? undefined : this.fields[name].valueAsNumber;
    const wanted = {
      id: flow.value.trim(),
      src: src.value,
      dst: dst.value,
      chain: this.#chain,
      rate_mbps: number("rate_mbps"),
      max_delay_ms: number("max_delay_ms"),
      strict: this.fields.strict.checked,
      match: { protocol: protocol.value, src_port: number("src_port"), dst_port: number("dst_port") },
    };
    send.disabled = true;
    replace(this.error);
    try {
      await request("POST", "flows", wanted);
      this.dialog.close();
      this.#onAdded(wanted.id);
    } catch (error) {
      replace(this.error, error.message);
    } finally {
      send.disabled = false;
      if (this.dialog.open) send.focus();
    }
  }
}

// The flow list: searching, sorting, and moving through it by keyboard.

import { counted, figure, html, replace, tenths } from "./dom.js";
import { statusOf } from "./state.js";

// Only the rows around the visible ones exist, so that thousands of flows cost no more than a screenful.
const SPARE_ROWS = 20;
const ROW_HEIGHT = 26;
const COLLATOR = new Intl.Collator("en", { numeric: true });

const endColumn = (title, end) => ({
  title,
  kind: "place",
  value: (flow) => flow[end],
  cell: (flow, state) => state.label(flow[end]),
  hint: (flow) => flow[end],
});

export const delayColumn = (title, field) => ({
  title,
  unit: "ms",
  kind: "number",
  value: (flow) => flow[field],
  cell: (flow) => tenths(flow[field]),
});

const isOverBound = (flow) => flow.measured_delay_ms > (flow.max_delay_ms ?? Infinity);

export const statusPill = (flow) => html("span", { class: "pill", "data-status": statusOf(flow) }, statusOf(flow));

const FIRST_COLUMNS = [
  { title: "Flow", kind: "id", value: (flow) => flow.id, cell: (flow) => flow.id, hint: (flow) => flow.id },
  endColumn("From", "src"),
  endColumn("To", "dst"),
  {
    title: "Chain",
    kind: "chain",
    value: (flow) => flow.chain.join(" "),
    cell: (flow, state) =>
      flow.chain.map((type) =>
        html("i", { class: `swatch ${state.colourClass(type)}`, role: "img", "aria-label": type }),
      ),
    hint: (flow) => flow.chain.join(" → "),
  },
  delayColumn("Planned", "delay_ms"),
  {
    ...delayColumn("Measured", "measured_delay_ms"),
    cell: (flow) => html(isOverBound(flow) ? "mark" : "span", {}, tenths(flow.measured_delay_ms)),
    hint: (flow) => isOverBound(flow) && `Over the bound of ${tenths(flow.max_delay_ms)} ms`,
  },
];
const STATUS_HINTS = { met: "The planned delay is within the bound", late: "The planned delay exceeds the bound" };
const STATUS_COLUMN = {
  title: "Status",
  unit: "as planned",
  kind: "status",
  value: statusOf,
  cell: statusPill,
  hint: (flow) => flow.reason ?? STATUS_HINTS[statusOf(flow)],
};

export class FlowTable {
  #state = null;
  #selected = null;
  #node = null;
  #order = { column: null, sign: 1 };
  #matches = [];
  #rows = new Map();
  #onPick;

  /** `onPick` gets a flow's id. `extraColumns` go before the status. */
  constructor(onPick, extraColumns = []) {
    this.#onPick = onPick;
    this.columns = [...FIRST_COLUMNS, ...extraColumns, STATUS_COLUMN];
    this.search = html("input", {
      type: "search",
      placeholder: "Search by flow, node, NF or status",
      "aria-label": "Search flows",
      oninput: () => this.#restart(),
    });
    this.count = html("span", { class: "count", role: "status" });
    this.headers = this.columns.map((column) => {
      const unit = column.unit && html("small", {}, column.unit);
      const button = html("button", { onclick: () => this.#sortBy(column) }, column.title, unit);
      return html("th", { class: column.kind, scope: "col" }, button);
    });
    this.body = html("tbody", { class: "rows", onkeydown: (event) => this.#key(event) });
    this.empty = html("p", { class: "empty" });
    this.gaps = ["above", "below"].map(() => html("tbody", { "aria-hidden": "true" }, html("tr")));
    const head = html("thead", {}, html("tr", {}, this.headers));
    this.table = html("table", { "aria-label": "Flows" }, head, this.gaps[0], this.body, this.gaps[1]);
    this.scroller = html("div", { class: "scroller", onscroll: () => this.#renderRows() }, this.table, this.empty);
    this.element = html(
      "div",
      { class: "flows card" },
      html("div", { class: "toolbar" }, this.search, this.count),
      this.scroller,
    );
  }

  /** With a `node`, only the flows that touch it are listed. */
  show(state, selected, node) {
    const narrowed = node !== this.#node;
    [this.#state, this.#selected, this.#node] = [state, selected, node];
    if (narrowed) this.#restart();
    else this.#render();
  }

  /** Put the focus on a flow's row, or in the search field if the flow is not listed. */
  focus(id) {
    const position = this.#matches.findIndex((flow) => flow.id === id);
    if (position >= 0 && !this.#rows.has(id)) {
      this.scroller.scrollTop = position * this.#rowHeight();
      this.#renderRows();
    }
    (this.#rows.get(id) ?? this.search).focus();
  }

  #restart() {
    this.scroller.scrollTop = 0;
    this.#render();
  }

  #rowHeight() {
    return this.body.firstChild?.getBoundingClientRect().height || ROW_HEIGHT;
  }

  #sortBy(column) {
    this.#order = { column, sign: this.#order.column === column ? -this.#order.sign : 1 };
    this.headers.forEach((header) => header.removeAttribute("aria-sort"));
    this.headers[this.columns.indexOf(column)].setAttribute(
      "aria-sort",
      this.#order.sign > 0 ? "ascending" : "descending",
    );
    this.#restart();
  }

  #matching() {
    const state = this.#state;
    const words = this.search.value.toLowerCase().split(/\s+/).filter(Boolean);
    const isFound = (flow) => {
      const ends = [flow.src, flow.dst, state.label(flow.src), state.label(flow.dst)];
      const text = [flow.id, ...ends, ...flow.chain, ...(flow.instances ?? []), statusOf(flow)]
        .join("\n")
        .toLowerCase();
      return words.every((word) => text.includes(word));
    };
    const touches = (flow) => [flow.src, flow.dst, ...(flow.path ?? [])].includes(this.#node);
    const flows = [...state.flows.values()].filter(
      (flow) => (this.#node == null || touches(flow)) && (!words.length || isFound(flow)),
    );
    const { column, sign } = this.#order;
    if (!column) return flows;
    return flows.sort((first, second) => {
      const [a, b] = [column.value(first), column.value(second)];
      // Flows without a value go last, whichever way the column is sorted.
      if (a == null || b == null) return (a == null) - (b == null);
      return sign * (typeof a === "number" ? a - b : COLLATOR.compare(a, b));
    });
  }

  #render() {
    if (!this.#state) return;
    const total = this.#state.flows.size;
    this.#matches = this.#matching();
    const part = this.#matches.length < total ? `${figure(this.#matches.length)} of ` : "";
    const where = this.#node == null ? "" : ` at ${this.#state.label(this.#node)}`;
    replace(this.count, part + counted(total, "flow") + where);
    replace(this.empty, !this.#matches.length && (total ? "No flow matches." : "There are no flows."));
    this.table.setAttribute("aria-rowcount", this.#matches.length + 1);
    this.#renderRows();
  }

  #renderRows() {
    const height = this.#rowHeight();
    const count = Math.ceil(innerHeight / height) + 2 * SPARE_ROWS;
    const first = Math.max(
      0,
      Math.min(Math.floor(this.scroller.scrollTop / height) - SPARE_ROWS, this.#matches.length - count),
    );
    const flows = this.#matches.slice(first, first + count);
    this.gaps[0].firstChild.style.height = `${first * height}px`;
    this.gaps[1].firstChild.style.height = `${(this.#matches.length - first - flows.length) * height}px`;

    // Rows are kept and updated in place, so that an update takes neither the focus nor a click.
    const focused = this.body.contains(document.activeElement) ? document.activeElement : null;
    const rows = new Map(flows.map((flow, offset) => [flow.id, this.#row(flow, first + offset)]));
    for (const [id, row] of this.#rows) if (!rows.has(id)) row.remove();
    let next = this.body.firstChild;
    for (const row of rows.values()) {
      if (row === next) next = next.nextSibling;
      else this.body.insertBefore(row, next);
    }
    this.#rows = rows;
    const tabStop = rows.get(this.#selected) ?? this.body.firstChild;
    if (tabStop) tabStop.tabIndex = 0;
    if (focused) (focused.isConnected ? focused : (tabStop ?? this.search)).focus({ preventScroll: true });
  }

  #row(flow, position) {
    const row = this.#rows.get(flow.id) ?? html("tr", { "data-flow": flow.id, onclick: () => this.#onPick(flow.id) });
    row.tabIndex = -1;
    row.setAttribute("aria-rowindex", position + 2);
    row.setAttribute("aria-current", flow.id === this.#selected);
    row.classList.toggle("absent", Boolean(flow.absent));
    const cell = (column) =>
      html("td", { class: column.kind, title: column.hint?.(flow) }, column.cell(flow, this.#state));
    replace(row, this.columns.map(cell));
    return row;
  }

  #key(event) {
    const steps = {
      ArrowDown: 1,
      ArrowUp: -1,
      PageDown: 15,
      PageUp: -15,
      Home: -Infinity,
      End: Infinity,
      Enter: 0,
      " ": 0,
    };
    if (!(event.key in steps)) return;
    event.preventDefault();
    const here = this.#matches.findIndex((flow) => flow.id === event.target.dataset.flow);
    const { id } = this.#matches[Math.max(0, Math.min(this.#matches.length - 1, here + steps[event.key]))];
    this.#onPick(id);
    this.focus(id);
  }
}

// What stands under the map: the selected flow, the selected node, or else the instances by type.

import { counted, figure, html, sum, svg, tenths } from "./dom.js";
import { roleShape } from "./glyphs.js";
import { statusPill } from "./table.js";

function gauge(state, type, title, loadMbps, rateMbps, remark) {
  const percent = Math.round(100 * (loadMbps / rateMbps || 0));
  return html(
    "li",
    { class: `gauge ${state.colourClass(type)}` },
    html("div", {}, html("i", { class: "swatch" }), html("strong", { title }, title), html("span", {}, remark)),
    html("progress", { max: 100, value: percent, "aria-label": `Load of ${title}` }),
    html("small", {}, rateMbps ? `${figure(loadMbps)} of ${figure(rateMbps)} Mbit/s` : "none running"),
  );
}

export function overview(state) {
  const gauges = state.types.map((type) => {
    const instances = state.running.filter((instance) => instance.type === type);
    const total = (field) => sum(instances, (instance) => instance[field]);
    return gauge(state, type, type, total("load_mbps"), total("rate_mbps"), `× ${instances.length}`);
  });
  const roles = ["core", "edge", "access"].map((role) =>
    html("span", {}, svg("svg", { viewBox: "-7 -7 14 14" }, roleShape(role)), role),
  );
  return [
    html("header", {}, html("h3", {}, counted(state.running.length, "instance")), html("div", { class: "key" }, roles)),
    html("ul", { class: "gauges" }, gauges),
    html(
      "p",
      { class: "hint" },
      "Each bar on the map is an instance, filled to its planned load. Wider links carry more. Select a flow or a node.",
    ),
  ];
}

/** What the node has, each after what is in use if that is known. */
function resources(node) {
  const inUse = new Map(Object.entries(node.in_use ?? {}));
  const named = Object.entries(node.resources ?? {}).map(([name, amount]) => [name, `${figure(amount)} ${name}`]);
  return [["cores", counted(node.cores, "core")], ["memory_gb", `${figure(node.memory_gb)} GB`], ...named]
    .map(([name, all]) => (inUse.has(name) ? `${figure(inUse.get(name))} of ${all}` : all))
    .join(", ");
}

export function nodeDetails(state, node, buttons) {
  const instances = state.hosted.get(node.id);
  const room = node.cores ? resources(node) : "hosts no NFs";
  const facts = [node.role, counted(state.degree.get(node.id), "link"), room, node.host_ip].filter(Boolean);
  const gauges = instances.map(({ id, type, load_mbps, rate_mbps, state: status, overload }) =>
    gauge(state, type, id, load_mbps, rate_mbps, overload ? "overloaded" : status === "ready" ? null : status),
  );
  const down = node.up === false && html("span", { class: "pill", "data-status": "failed" }, "down");
  return [
    html("header", {}, html("h3", {}, node.id), down, html("span", { class: "facts" }, facts.join(" · ")), buttons),
    instances.length ? html("ul", { class: "gauges" }, gauges) : html("p", { class: "hint" }, "No instance runs here."),
  ];
}

function flowFacts(flow) {
  const fact = (name, value) => html("span", {}, `${name} `, html("b", {}, value));
  const delay = (name, valueMs) => valueMs != null && fact(name, `${tenths(valueMs)} ms`);
  const times = `${figure(flow.start_s)}${flow.stop_s == null ? " s on" : ` to ${figure(flow.stop_s)} s`}`;
  return [
    fact("rate", `${figure(flow.rate_mbps)} Mbit/s`),
    delay(flow.strict ? "strict bound" : "bound", flow.max_delay_ms),
    delay("planned", flow.delay_ms),
    delay("predicted with queues", flow.predicted_delay_ms),
    delay("measured", flow.measured_delay_ms),
    delay("99th percentile", flow.p99_ms),
    delay("jitter", flow.jitter_ms),
    flow.goodput_mbps != null && fact("goodput", `${figure(flow.goodput_mbps)} Mbit/s`),
    flow.sent != null && fact("lost", `${figure(flow.lost)} of ${figure(flow.sent)}`),
    flow.start_s != null && fact("from", times),
  ];
}

function chainSteps(state, flow) {
  const step = (title, place, badge, remark) =>
    html(
      "li",
      { title: place },
      badge,
      html("div", {}, html("strong", {}, title), place != null && html("small", {}, state.label(place), remark)),
    );
  const functions = flow.chain.map((type, position) => {
    const instance = state.instances.get(flow.instances?.[position]);
    const badge = html("span", { class: `number ${state.colourClass(type)}` }, position + 1);
    const priority = flow.priorities?.some(Boolean) && ` · priority ${flow.priorities[position]}`;
    return step(instance?.id ?? type, instance?.node, badge, priority);
  });
  const end = (word, node, host) => step(host ? `${word} ${host}` : word, node);
  return [end("from", flow.src, flow.src_host), functions, end("to", flow.dst, flow.dst_host)];
}

export function flowDetails(state, flow, buttons) {
  const line = (title, names) =>
    html(
      "p",
      { class: "trail" },
      html("b", {}, title),
      names.map((name, position) => [position ? " → " : " ", html("span", {}, name)]),
    );
  const path = flow.path ?? [];
  return [
    html(
      "header",
      {},
      html("h3", {}, flow.id),
      statusPill(flow),
      html("span", { class: "facts" }, flowFacts(flow)),
      buttons,
    ),
    html("ol", { class: "steps", "aria-label": "Chain" }, chainSteps(state, flow)),
    flow.reason && html("p", { class: "reason" }, flow.reason),
    path.length > 0 &&
      line(
        `Route, ${counted(path.length - 1, "link")}:`,
        path.map((id) => state.label(id)),
      ),
    (flow.moves ?? []).map((move) =>
      line(`Moves at ${figure(move.at_s)} s, ${tenths(move.delay_ms)} ms:`, move.instances.length ? move.instances : move.path),
    ),
    flow.seen_by && flow.chain.length > 0 && line("Seen by:", flow.seen_by.length ? flow.seen_by : ["no instance"]),
  ];
}

// The words around the map: totals, what is broken now, and what has happened.

import { counted, figure, html } from "../common/dom.js";

const NAMES_LISTED = 4;
const TESTBED_SILENCE_S = 5;
const BAD_NEWS = /down|failed|refused|unserved|late|overloaded|barred|stuck|foreign|advice/;

export function totals({ state, health, costPerHour }) {
  const flows = [...state.flows.values()];
  const errorsMs = state.carried
    .filter((flow) => flow.measured_delay_ms != null)
    .map((flow) => flow.measured_delay_ms - flow.delay_ms)
    .sort((a, b) => a - b);
  const middle = (errorsMs.length - 1) / 2;
  const medianMs = (errorsMs[Math.floor(middle)] + errorsMs[Math.ceil(middle)]) / 2;
  return [
    ["Online algorithm", health.algorithm],
    ["Switches", `${figure(health.switches.connected)} of ${figure(health.switches.expected)}`],
    ["Instances", figure(state.running.length)],
    ["Active flows", `${figure(state.carried.length)} of ${figure(flows.length)}`],
    ["Within bound", figure(state.carried.filter((flow) => flow.met).length)],
    ["Median measured − planned", errorsMs.length ? `${medianMs.toFixed(2)} ms` : "–"],
    ...(costPerHour == null ? [] : [["Cost an hour", figure(costPerHour)]]),
  ].map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value)));
}

/** One sentence for each kind of thing that is broken. */
export function failures(state) {
  const isDown = (id) => state.nodes.get(id).up === false;
  const cut = state.links.filter((link) => link.up === false && !isDown(link.a) && !isDown(link.b));
  const ids = (items, ...states) => [...items].filter((item) => states.includes(item.state)).map((item) => item.id);
  const kinds = [
    ["node", "down", [...state.nodes.keys()].filter(isDown).map((id) => state.label(id))],
    ["link", "down", cut.map(({ a, b }) => `${state.label(a)} – ${state.label(b)}`)],
    ["instance", "failed", ids(state.running, "failed")],
    ["flow", "without service", ids(state.flows.values(), "unserved", "failed")],
  ];
  return kinds
    .filter(([, , names]) => names.length)
    .map(([noun, trouble, names]) =>
      html("span", {}, html("strong", {}, `${counted(names.length, noun)} ${trouble}:`), ` ${some(names)}. `),
    );
}

function some(names, separator = ", ") {
  const more = names.length > NAMES_LISTED ? ` and ${names.length - NAMES_LISTED} more` : "";
  return names.slice(0, NAMES_LISTED).join(separator) + more;
}

/** One line for each strict flow that has no route in time, each overloaded instance and each drained node. */
export function warnings({ state, drains }) {
  const strict = [...state.flows.values()]
    .filter((flow) => flow.strict && flow.state === "unserved")
    .map(({ id, reason }) => [`The strict flow ${id} is not served:`, `${reason}.`]);
  const overloads = state.running
    .filter((instance) => instance.overload)
    .map(({ id, rate_mbps, overload }) => {
      const causes = Object.entries(overload.culprits).map(
        ([flow, mbps]) => `${flow} sends ${figure(mbps)} and has booked ${figure(state.flows.get(flow)?.rate_mbps)}`,
      );
      const load = `It is offered ${figure(overload.offered_mbps)} Mbit/s and serves ${figure(rate_mbps)}`;
      return [`${id} is overloaded.`, `${load}: ${some(causes, "; ") || "no flow exceeds its rate"}.`];
    });
  const emptying = drains.map(({ node, instances, stuck }) => {
    if (!instances.length) return [`${state.label(node)} is drained.`, "It is empty, and takes no NFs."];
    const held = stuck.length ? ` Cannot leave: ${some(stuck.map(({ id, reason }) => `${id} (${reason})`), "; ")}.` : "";
    return [`${state.label(node)} is being drained.`, `Still running: ${some(instances)}.${held}`];
  });
  const lines = [...strict.slice(0, NAMES_LISTED), ...overloads.slice(0, NAMES_LISTED), ...emptying];
  return lines.map(([headline, more]) => [html("strong", {}, headline), ` ${more}`]);
}

/** The controller cannot start NFs by itself, so without a testbed flows stay pending. */
export function lacksTestbed({ health }) {
  return health.instances.starting > 0 && (health.testbed_silent_s ?? Infinity) > TESTBED_SILENCE_S;
}

export const clock = (date) => date.toLocaleTimeString([], { hour12: false });

export function eventList(events) {
  if (!events.length) return html("li", { class: "hint" }, "None so far.");
  return events.map(({ kind, time, message }) =>
    html(
      "li",
      { class: BAD_NEWS.test(kind) ? "bad" : "good" },
      html("time", {}, clock(new Date(time * 1000))),
      message,
    ),
  );
}

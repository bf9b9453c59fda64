// Gives each run in a report its map and flow list, and an online run a clock to move through.

import { counted, figure, html } from "./dom.js";
import { Explorer } from "./explorer.js";
import { State } from "./state.js";
import { delayColumn } from "./table.js";

const errorMs = (flow, field) =>
  flow.measured_delay_ms == null || flow[field] == null ? null : flow.measured_delay_ms - flow[field];

function signed(value) {
  if (value == null) return "–";
  const size = Math.abs(value);
  return `${value < 0 ? "−" : "+"}${size.toFixed(size < 0.1 ? 3 : size < 10 ? 2 : size < 100 ? 1 : 0)}`;
}

/** With random traffic, waiting is no error, so the measured delay is compared with the predicted one. */
function columnsOf(run) {
  const hasPredictions = run.flows.some((flow) => flow.predicted_delay_ms != null);
  const error = (flow) => errorMs(flow, hasPredictions ? "predicted_delay_ms" : "mean_planned_ms");
  return [
    ...(hasPredictions ? [delayColumn("Predicted", "predicted_delay_ms")] : []),
    { title: "Error", unit: "ms", kind: "number short", value: error, cell: (flow) => signed(error(flow)) },
    {
      title: "Lost",
      kind: "number short",
      value: (flow) => flow.lost,
      cell: (flow) => (flow.lost == null ? "–" : figure(flow.lost)),
    },
  ];
}

const isPresent = (item, timeS) => (item.start_s ?? -Infinity) <= timeS && timeS < (item.stop_s ?? Infinity);

function stateAt(network, run, timeS) {
  const flows = run.flows.map((flow) => ({
    ...flow,
    ...flow.moves?.findLast((move) => move.at_s <= timeS),
    absent: !isPresent(flow, timeS),
  }));
  const loadMbps = new Map();
  for (const flow of flows.filter(({ absent }) => !absent)) {
    for (const id of flow.instances ?? []) loadMbps.set(id, (loadMbps.get(id) ?? 0) + flow.rate_mbps);
  }
  const instances = run.instances.map((instance) => ({
    ...instance,
    absent: !isPresent(instance, timeS),
    load_mbps: loadMbps.get(instance.id) ?? 0,
  }));
  return new State({ ...network, instances, flows });
}

function exploreOverTime(root, network, run) {
  // The slider's stops are the moments at which something starts, moves or ends, so none can be skipped.
  const { moments_s: momentsS } = run;
  const slider = html("input", {
    type: "range",
    max: momentsS.length - 1,
    oninput: () => goTo(momentsS[slider.value]),
  });
  const caption = html("output");
  const explorer = new Explorer(root, { columns: columnsOf(run), onFlow: (flow) => flow.absent && goTo(flow.start_s) });
  function goTo(timeS) {
    const state = stateAt(network, run, timeS);
    slider.value = momentsS.indexOf(timeS);
    caption.textContent = `${figure(timeS)} s: ${counted(state.carried.length, "flow")}, ${counted(state.running.length, "instance")}`;
    slider.setAttribute("aria-valuetext", caption.textContent);
    explorer.show(state);
  }
  root.before(html("label", { class: "clock card" }, "Time", slider, caption));
  goTo(run.busiest_s);
}

const { network, runs } = JSON.parse(document.getElementById("data").textContent);
document.querySelectorAll(".explorer").forEach((root, position) => {
  const run = runs[position];
  if (run.moments_s.length) exploreOverTime(root, network, run);
  else new Explorer(root, { columns: columnsOf(run) }).show(stateAt(network, run, 0));
});

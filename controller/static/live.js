// The live page: asks the controller for news once a second, and shows it.

import { html, replace } from "../common/dom.js";
import { Explorer } from "../common/explorer.js";
import { ApiError, hasToken, request, useToken } from "./api.js";
import { Feed } from "./feed.js";
import { NewFlowDialog } from "./new-flow.js";
import { clock, eventList, failures, lacksTestbed, totals, warnings } from "./status.js";

const POLL_MS = 1000;

const part = (id) => document.getElementById(id);
const feed = new Feed();
// The ApiError of the last update, the time of the last good one, and why a change was refused.
let trouble = null;
let heardAt = null;
let refusal = null;

const explorer = new Explorer(part("explorer"), {
  flowButtons: ({ id }) => html("button", { "data-key": `remove ${id}`, onclick: () => remove(id) }, "Remove flow"),
  nodeButtons: ({ id, cores, drained }) =>
    cores > 0 &&
    html("button", { "data-key": `drain ${id}`, onclick: () => drain(id, !drained) }, drained ? "Undo drain" : "Drain"),
});

const dialog = new NewFlowDialog(part("new-flow"), async (id) => {
  await refresh();
  explorer.selectFlow(id);
  explorer.table.focus(id);
});

async function change(headline, ...asked) {
  try {
    await request(...asked);
    refusal = null;
  } catch (error) {
    refusal = { headline, message: error.message };
  }
  await refresh();
}

const remove = (id) => change(`${id} was not removed.`, "POST", "removals", { ids: [id] });
const drain = (id, on) => change(`${id} was not changed.`, on ? "PUT" : "DELETE", `drains/${encodeURIComponent(id)}`);

function connection() {
  if (trouble?.status === 401) return ["locked", "late"];
  if (trouble) return [trouble.status ? "error" : "unreachable", "failed"];
  if (!feed.state) return ["no network", "pending"];
  return feed.health.ready ? ["live", "met"] : ["waiting for switches", "late"];
}

function alarms() {
  const alarm = (...words) => html("p", { class: "alarm" }, ...words);
  const dismiss = () => {
    refusal = null;
    render();
  };
  const shown = [];
  if (trouble && trouble.status !== 401) {
    const headline = trouble.status ? trouble.message : "The controller is unreachable.";
    const age = feed.state && heardAt ? ` This is how things stood at ${clock(heardAt)}.` : "";
    shown.push(alarm(html("strong", {}, headline), `${age} The page keeps trying.`));
  }
  const broken = feed.state && !trouble ? failures(feed.state) : [];
  if (broken.length) shown.push(alarm(broken));
  for (const words of feed.state && !trouble ? warnings(feed) : []) shown.push(html("p", { class: "alarm mild" }, words));
  if (feed.state && !trouble && lacksTestbed(feed)) {
    shown.push(
      html("p", { class: "alarm mild" }, "No testbed is reporting. Flows stay pending until one starts their NFs."),
    );
  }
  if (refusal) {
    const button = html("button", { onclick: dismiss }, "Dismiss");
    shown.push(alarm(html("strong", {}, refusal.headline), ` ${refusal.message} `, button));
  }
  return shown;
}

function render() {
  const locked = trouble?.status === 401;
  const mapped = feed.state !== null && !locked;
  const [word, status] = connection();
  replace(part("connection"), word);
  part("connection").dataset.status = status;
  replace(part("alarms"), alarms());
  replace(part("totals"), mapped && totals(feed));
  replace(part("events"), eventList(feed.events));
  replace(part("token-error"), locked && hasToken() && "The controller refused that token.");
  const newlyLocked = locked && part("sign-in").hidden;
  part("sign-in").hidden = !locked;
  if (newlyLocked) part("sign-in").elements.token.focus();
  part("no-network").hidden = Boolean(trouble || feed.state);
  part("explorer").hidden = part("add").hidden = !mapped;
  part("add").disabled = trouble !== null;
  document.body.classList.toggle("stale", trouble !== null);
}

async function update() {
  let changed = false;
  try {
    changed = await feed.update();
    [trouble, heardAt] = [null, new Date()];
  } catch (error) {
    trouble =
      error instanceof ApiError ? error : new ApiError(500, `The controller's answer made no sense: ${error.message}.`);
  }
  render();
  if (changed && feed.state) explorer.show(feed.state);
}

// Updates take turns, so that an old answer never overwrites a newer one.
let updating = Promise.resolve();
const refresh = () => (updating = updating.then(update, update));

async function poll() {
  try {
    if (!document.hidden && trouble?.status !== 401) await refresh();
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

part("add").addEventListener("click", () => dialog.open(feed.state));
part("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  useToken(event.target.elements.token.value.trim());
  event.target.reset();
  refresh();
});
poll();

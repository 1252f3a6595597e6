// The daemon's HTTP API. Addresses are relative, so the page also works under a proxy's prefix.

import { kindsOf } from "./format.js";

export const PATIENCE_MS = 6000;
const JOURNAL_ENTRIES = 12;
export const CAUSES_SHOWN = 12;
const ELEMENTS_SHOWN = 60;
const HITS_SHOWN = 10;

export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export async function request(path, options = {}) {
  let response, text;
  try {
    const signal = AbortSignal.timeout(PATIENCE_MS);
    response = await fetch(`api/v1/${path}`, { ...options, cache: "no-store", signal });
    text = await response.text();
  } catch (error) {
    const timedOut = error.name === "TimeoutError" || error.name === "AbortError";
    throw new Error(timedOut ? `it has not answered in ${PATIENCE_MS / 1000} s` : "it cannot be reached");
  }
  let body;
  try {
    body = JSON.parse(text);
  } catch {
    throw new Error(`something else answers in its place, with status ${response.status}`);
  }
  if (!response.ok) throw new Refusal(response.status, body.error ?? `status ${response.status}`);
  return body;
}

/** Null if the daemon is there but has no answer, as for the bounds of a grid whose cycle just failed. */
async function optional(path) {
  try {
    return await request(path);
  } catch (error) {
    if (error instanceof Refusal) return null;
    throw error;
  }
}

const kept = new Map();

/** Asks again only when the path or the version has changed. */
async function keptAs(slot, path, version, ask = optional) {
  const key = JSON.stringify([path, version]);
  if (kept.get(slot)?.key === key) return kept.get(slot).body;
  const body = await ask(path);
  if (body) kept.set(slot, { key, body });
  return body;
}

const gridPath = (name) => `grids/${encodeURIComponent(name)}`;

/** Everything on the screen. `view` is what the operator chose: a grid, a step, and an element of each kind. */
export async function load(view) {
  const [status, { grids }, studies] = await Promise.all([
    request("status"),
    request("grids"),
    optional("studies"),
  ]);
  const name = grids.length === 1 ? grids[0].name : grids.find((grid) => grid.name === view.grid)?.name;
  const filter = new URLSearchParams({ limit: JOURNAL_ENTRIES, ...(name && { grid: name }) });
  const journal = await optional(`journal?${filter}`);
  const latestRuns = studies?.studies.map((run) => run.id);
  const causes = new URLSearchParams(view.toggled.has("alarms") ? {} : { limit: CAUSES_SHOWN });
  for (const key of view.toggled) if (key.startsWith("members ")) causes.append("members", JSON.parse(key.slice(8))[1]);
  // The alarms change only with a cycle or a journal entry.
  const news = [grids.filter((grid) => !name || grid.name === name), journal?.entries[0]?.sequence];
  const [alarms, runs, detail] = await Promise.all([
    keptAs("alarms", `${name ? `${gridPath(name)}/` : ""}causes?${causes}`, news, request),
    name && studies ? keptAs("studies", `${gridPath(name)}/studies`, latestRuns) : studies,
    name ? loadGrid(name, view) : { grid: null },
  ]);
  const pending = studies?.pending.filter((run) => !name || run.grid === name);
  return { status, grids, alarms, journal, studies: runs && { runs: runs.studies, pending }, ...detail };
}

async function loadGrid(name, view) {
  const grid = await request(gridPath(name));
  if (!grid.assessment) return { grid, step: null, bands: {} };
  const at = grid.assessment.steps.map(stepKey).indexOf(view.step);
  const step = at < 0 ? null : at;
  const bands = await Promise.all(
    kindsOf(grid).map(async (kind) => [kind, await loadBands(grid, kind, step, view.elements[kind])]),
  );
  const outages =
    grid.assessment.contingencies && (await keptAs("outages", `${gridPath(name)}/contingencies`, grid.time));
  return { grid, step, bands: Object.fromEntries(bands), outages };
}

async function loadBands(grid, kind, step, chosen) {
  const path = `${gridPath(grid.name)}/bounds/${kind}`;
  const whole = await keptAs(kind, `${path}?${query({ step, closest: ELEMENTS_SHOWN })}`, grid.time);
  if (!whole) return null;
  // One band for the whole grid means nothing against limits that differ from element to element.
  const element = chosen ?? (whole.limits ? null : byMargin(whole.elements)[0]?.element);
  const own = element && `${path}/${encodeURIComponent(element)}?witnesses=false`;
  const single = own && (await keptAs(`one ${kind}`, own, grid.time));
  return { ...whole, single: single && { ...single, name: single.steps[0].name } };
}

const query = (values) => new URLSearchParams(Object.entries(values).filter(([, value]) => value != null));

/** Null if it cannot be had. It is asked for apart from the rest, which must not wait for a large grid's layout. */
export const loadMap = (grid, wanted) =>
  keptAs("map", `${gridPath(grid.name)}/map?${query(wanted)}`, grid.time).catch(() => null);

export const search = (grid, text) =>
  request(`${gridPath(grid.name)}/search?${query({ q: text.slice(0, 200), limit: HITS_SHOWN })}`).catch(() => null);

/** A name that lasts while the look-ahead moves on. A step in which an outage begins comes once for each state. */
export function stepKey(step, at, steps) {
  if (step.start === step.end) return "now";
  return steps[at - 1]?.end === step.end ? `${stepKey(step, at - 1, steps)}+` : step.end;
}

/** A source that is held at its own two limits. */
export const isPinned = (element) => element.limit_low !== null && element.limit_low === element.limit_high;

/** Closest to a limit first, after those that have no bound at all. */
export function byMargin(elements) {
  const margin = (each) => each.margin ?? (each.verdict === "safe" ? Number.MAX_VALUE : -Number.MAX_VALUE);
  return [...elements].sort((first, second) => margin(first) - margin(second));
}

export function change(grid, alarm, verb, body, token) {
  kept.delete("alarms");
  return request(`${gridPath(grid)}/alarms/${encodeURIComponent(alarm)}/${verb}`, {
    method: "POST",
    headers: { ...(token && { Authorization: `Bearer ${token}` }), "Content-Type": "application/json" },
    body: JSON.stringify(body),
  });
}

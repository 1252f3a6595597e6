// Asks the daemon again and again, keeps what the operator chose, and draws the page from the two.

import { keepToken, openAction } from "./action.js";
import { alarmPanel } from "./alarms.js";
import { PATIENCE_MS, load } from "./api.js";
import { bandPanels } from "./bands.js";
import { header, lostBanner, notices, title } from "./banners.js";
import { html, show } from "./dom.js";
import { fleetPanel } from "./fleet.js";
import { clockOf } from "./format.js";
import { outagePanel } from "./outages.js";
import { inputPanel, journalPanel, studyPanel } from "./records.js";
import { verdictPanel } from "./verdict.js";

const PAUSE_MS = 1500;
const TRUSTED_MS = PAUSE_MS + 2 * PATIENCE_MS;

let view = viewOfAddress();
let data = null;
let heardAt = null;
let failure = null;
let loads = 0;
let nextLoad;

function viewOfAddress() {
  const address = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B"));
  if (address.has("token")) {
    keepToken(address.get("token"));
    const grid = address.has("grid") ? `grid=${encodeURIComponent(address.get("grid"))}` : "";
    history.replaceState(null, "", `#${grid}`);
  }
  return { grid: address.get("grid"), step: null, elements: {}, toggled: new Set() };
}

async function refresh() {
  clearTimeout(nextLoad);
  const turn = ++loads;
  const outcome = await load(view).catch((error) => error);
  if (turn !== loads) return; // the operator has chosen something else meanwhile
  if (outcome instanceof Error) failure = outcome.message;
  else [data, heardAt, failure] = [outcome, Date.now(), null];
  nextLoad = setTimeout(refresh, PAUSE_MS);
  draw();
}

/** Why nothing on the screen can be relied on, or null. A hidden tab's timers are slowed, which is no fault. */
function whyLost() {
  const isOld = heardAt !== null && !document.hidden && Math.abs(Date.now() - heardAt) > TRUSTED_MS;
  return failure ?? (isOld ? "its last answer is too old" : null);
}

/** The last alarms stay in sight. No verdict and no bound does. */
function distrusted(known) {
  const problem = "there is no contact with the daemon";
  const unknown = (grid) => ({ ...grid, verdict: "unknown", guarantee: null, assessment: null, problem });
  const grid = known.grid && unknown(known.grid);
  return { ...known, grids: known.grids.map(unknown), grid, bands: {}, outages: null };
}

function draw() {
  const lost = whyLost();
  try {
    drawPage(data && pageOf(lost ? distrusted(data) : data, lost), lost);
  } catch (error) {
    drawPage(null, `its answer cannot be shown (${error.message})`);
    reportError(error);
  }
}

function pageOf(shown, lost) {
  const zones = new Map(shown.grids.map((grid) => [grid.name, grid.timezone]));
  const [zone = "UTC", otherZone] = new Set(zones.values());
  const now = shown.status.time;
  return {
    ...shown,
    view,
    lost,
    clock: clockOf(shown.grid?.timezone ?? (otherZone ? "UTC" : zone), now),
    clockFor: (grid) => clockOf(zones.get(grid) ?? "UTC", now),
  };
}

function drawPage(page, lost) {
  const slot = (id) => document.getElementById(id);
  document.body.classList.toggle("lost", Boolean(lost));
  document.title = title(page, lost);
  show(slot("lost"), lost && lostBanner(lost, heardAt));
  show(slot("header"), header(page));
  show(slot("notices"), page && !lost && notices(page));
  if (page || lost) show(slot("main"), page && panels(page));
}

function panels(page) {
  const overview = page.grid ? verdictPanel(page) : fleetPanel(page);
  const records = [page.grid && inputPanel(page), studyPanel(page), journalPanel(page)];
  return [
    html("div", { class: "wide" }, overview, outagePanel(page), page.grid && bandPanels(page)),
    html("div", { class: "narrow" }, alarmPanel(page), records),
  ];
}

const COMMANDS = {
  step(key) {
    view.step = key === view.step ? null : key;
    refresh();
  },
  element(kind, element) {
    view.elements[kind] = element === view.elements[kind] ? null : element;
    refresh();
  },
  toggle(key) {
    if (!view.toggled.delete(key)) view.toggled.add(key);
    draw();
  },
  act: (action) => openAction(action, refresh),
};

document.addEventListener("click", (event) => {
  const source = event.target.closest("[data-command]");
  if (!source) return;
  const [name, ...values] = JSON.parse(source.dataset.command);
  COMMANDS[name](...values);
});

addEventListener("hashchange", () => {
  view = viewOfAddress();
  scrollTo(0, 0);
  refresh();
});

document.addEventListener("visibilitychange", () => {
  draw();
  refresh();
});

// Apart from the requests, so that it also notices when those have stalled, or the computer has slept.
setInterval(() => whyLost() && draw(), 1000);
new ResizeObserver(() => requestAnimationFrame(draw)).observe(document.getElementById("main"));
refresh();

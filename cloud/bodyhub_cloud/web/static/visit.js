// A supervised visit. Taps are timed by the server's clock, and stay on the device until it has them.

const SHORTEST_MS = 5000;
const UNASKED_MS = 10 * 60_000; // a longer one may be a forgotten stop
const UNWATCHED_MS = 15_000; // longer than a reload. Stop cannot be tapped while the page is away
const SLOWEST_MS = 3000; // of an answer that can still set the clock
const visit = document.getElementById("visit");
const { api, consent } = document.querySelector("[data-consent]").dataset;
const element = (id) => document.getElementById(id);
const buttons = [...document.querySelectorAll("[data-activity]")];
const nameOf = (activity) => buttons.find((each) => each.dataset.activity === activity).textContent;

// Time. The device's date may be wrong or be set, and its steady timer may pause while it sleeps.
// While the two keep step, one offset from the server holds: that is an era. A moment in an era
// whose offset has not been measured yet has a guess, which the era's first measurement replaces.

const lead = () => Date.now() - performance.now();
const clock = { era: Math.random(), lead: lead(), offset: visit?.dataset.nowMs - Date.now(), sure: false };

function moment() {
  const jump = lead() - clock.lead;
  if (Math.abs(jump) > 1000) {
    const offset = clock.offset - Math.min(jump, 0); // only a jump ahead can be sleep
    Object.assign(clock, { era: Math.random(), lead: lead(), offset, sure: false });
  }
  return { device: Date.now(), offset: clock.offset, guessedIn: clock.sure ? null : clock.era };
}

const timeOf = ({ device, offset }) => Math.round((device + offset) / 1000) * 1000;
const lengthOf = (label) => label.keptMs ?? timeOf(label.end ?? moment()) - timeOf(label.start);

async function setClock() {
  const began = performance.now();
  const time = Date.parse((await read("/api/v1/time")).time);
  const tookMs = performance.now() - began;
  moment();
  if (tookMs > SLOWEST_MS) return;
  const offset = time + tookMs / 2 - Date.now();
  // Following every wobble could make a label start before the last one ended.
  if (!clock.sure || Math.abs(offset - clock.offset) > 1000) Object.assign(clock, { offset, sure: true });
  change((labels) => {
    for (const each of labels.flatMap(({ start, end }) => [start, end])) {
      if (each?.guessedIn === clock.era) Object.assign(each, { offset: clock.offset, guessedIn: null });
    }
  });
}

// The labels that the server does not have yet. The one without an end is under way.
// They are kept under the consent that they were made with, and go with it.

const prefix = `labels ${api} `;
const key = prefix + consent;
const stored = () => JSON.parse(localStorage.getItem(key)) ?? [];
let trouble = null;
let leaving = false;

for (const name of Object.keys(localStorage)) {
  if (name.startsWith(prefix) && name !== key) localStorage.removeItem(name);
}

function change(edit) {
  const labels = stored();
  edit(labels);
  const kept = labels.filter((label) => !label.gone);
  if (kept.length) localStorage.setItem(key, JSON.stringify(kept));
  else localStorage.removeItem(key);
  show();
}

const amend = (id, values) =>
  change((labels) => Object.assign(labels.find((label) => label.id === id) ?? {}, values));

// The activity may have ended while the page was away, so how much was watched is noted.
function watch() {
  change((labels) => {
    const running = labels.find((label) => !label.end);
    if (!running) return;
    const awayMs = lengthOf(running) - (running.leftAtMs ?? Infinity);
    if (awayMs > UNWATCHED_MS) running.watchedMs ??= running.leftAtMs;
    running.leftAtMs = null;
  });
}

function leave() {
  const running = stored().find((label) => !label.end);
  if (running) amend(running.id, { leftAtMs: running.leftAtMs ?? lengthOf(running) });
}

function tap(activity) {
  const now = moment();
  change((labels) => {
    const running = labels.find((label) => !label.end);
    if (running && running.activity === activity) return;
    if (running) running.end = now;
    if (activity) labels.push({ id: Math.random(), activity, start: now });
  });
  navigator.wakeLock?.request().catch(() => {});
  call("/api/v1/time").catch(() => {}); // not in the background, so the session is not idle
  send();
}

const call = (address, options) => fetch(address, { ...options, signal: AbortSignal.timeout(15_000) });

async function read(address) {
  const response = await call(address, { headers: { "X-Background": "1" } });
  if (!response.ok) throw response;
  return response.json();
}

async function post(label) {
  const [start, lengthMs] = [timeOf(label.start), lengthOf(label)];
  if (lengthMs < SHORTEST_MS && !label.keptMs) return { gone: true };
  if ("watchedMs" in label && !label.keptMs) {
    return { query: `This page was closed after ${(label.watchedMs / 60_000).toFixed(1)} min. How long did it go on?` };
  }
  if (lengthMs > UNASKED_MS && !label.keptMs) return { query: "Was Stop forgotten?" };
  const response = await call(`${api}/labels`, {
    method: "POST",
    headers: {
      "Content-Type": "application/json",
      "X-CSRF-Token": document.querySelector("meta[name=csrf-token]").content,
    },
    body: JSON.stringify({ activity: label.activity, start: new Date(start), end: new Date(start + lengthMs) }),
  });
  if (response.ok) {
    document.dispatchEvent(new Event("refresh"));
    return { gone: true };
  }
  if (![404, 409, 422].includes(response.status)) throw response;
  const { cause, remedy } = await response.json();
  return { query: `${cause}. ${remedy}` };
}

let sending = false;
let asked = false;
async function send() {
  asked = true;
  if (sending) return;
  [sending, asked] = [true, false];
  try {
    await setClock();
    if (!(await read(`${api}/training-consent`)).stands) {
      leaving = true;
      localStorage.removeItem(key); // if the record is being erased, no later page could
      return location.reload();
    }
    for (let label; (label = stored().find((each) => each.end && !each.query)); ) {
      amend(label.id, await post(label));
    }
    trouble = null;
  } catch (failure) {
    const loggedOut = [401, 403].includes(failure.status);
    trouble = loggedOut ? "Your session has ended: reload this page and log in." : "The server cannot be reached. Go on tapping.";
  } finally {
    sending = false;
    show();
    if (asked && !leaving) send();
  }
}

// The page.

function queryForm(label) {
  const form = element("query").content.firstElementChild.cloneNode(true);
  const [minutes, , discard] = form.elements;
  const start = new Date(timeOf(label.start)).toLocaleString("en-GB", { timeZone: visit.dataset.zone });
  const lengthMs = lengthOf({ ...label, keptMs: null });
  minutes.max = Math.ceil(lengthMs / 6000) / 10;
  form.id = label.id;
  form.querySelector("p").textContent = `Not saved: ${nameOf(label.activity)} from ${start}, ${minutes.max} min. ${label.query}`;
  discard.addEventListener("click", () => amend(label.id, { gone: true }));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    amend(label.id, { query: null, keptMs: Math.min(minutes.value * 60_000, lengthMs) });
    send();
  });
  return form;
}

function write(id, text) {
  if (element(id).textContent !== text) element(id).textContent = text; // or it is read out again
}

function show() {
  const labels = stored();
  const running = labels.find((label) => !label.end);
  const seconds = running && Math.max(lengthOf(running), 0) / 1000;
  write("doing", running ? nameOf(running.activity) : "Nothing is being labelled");
  write("elapsed", running ? `${Math.floor(seconds / 60)}:${String(seconds % 60).padStart(2, "0")}` : "");
  element("stop").hidden = element("discard").hidden = !running;
  for (const each of buttons) each.ariaPressed = each.dataset.activity === running?.activity;

  const unsent = labels.filter((label) => label.end && !label.query && lengthOf(label) >= SHORTEST_MS).length;
  element("unsent").hidden = !trouble;
  write("unsent", `${trouble} Labels not yet sent: ${unsent}. They stay on this device, and are sent from this page.`);

  const queried = labels.filter((label) => label.query);
  for (const form of [...element("queries").children]) {
    if (!queried.some((label) => String(label.id) === form.id)) form.remove();
  }
  element("queries").append(...queried.filter((label) => !element(label.id)).map(queryForm));
}

if (visit) {
  for (const each of buttons) each.addEventListener("click", () => tap(each.dataset.activity));
  element("stop").addEventListener("click", () => tap(null));
  element("discard").addEventListener("click", () => amend(stored().find((label) => !label.end)?.id, { gone: true }));
  addEventListener("online", send);
  addEventListener("beforeunload", (event) => !leaving && stored().some((label) => label.end) && event.preventDefault());
  document.addEventListener("shutout", ({ detail: status }) => {
    leaving = true; // a question would keep the patient on the screen
    if (status === 404) localStorage.removeItem(key);
  });
  addEventListener("pagehide", leave);
  addEventListener("pageshow", watch);
  setInterval(show, 500);
  setInterval(send, 10_000);
  watch();
  send();
}

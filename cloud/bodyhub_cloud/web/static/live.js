// Keeps elements with an id and data-live="SECONDS" up to date, by fetching the page again.

const regions = () => [...document.querySelectorAll("[data-live]")];
const stale = document.getElementById("stale");
const served = new Map(regions().map((region) => [region.id, region.innerHTML]));
let updated = new Date();

const inUse = (region) =>
  region.querySelector("dialog[open], :popover-open, [aria-busy], :is(input, select, textarea):focus");
const focusable = (region) => [...region.querySelectorAll("a[href], button, summary, [tabindex]")];
const scrollable = (region) => [...region.querySelectorAll(".scroll")];

// Replaces a region's content, but keeps the reader's place in it.
function replace(region, fresh) {
  const focus = focusable(region).indexOf(document.activeElement);
  const open = [...region.querySelectorAll("details")].map((details) => details.open);
  const offsets = scrollable(region).map((box) => [box.scrollLeft, box.scrollTop]);
  served.set(region.id, fresh.innerHTML);
  region.replaceChildren(...fresh.childNodes);
  region.querySelectorAll("details").forEach((details, index) => (details.open = open[index]));
  scrollable(region).forEach((box, index) => box.scrollTo(...(offsets[index] ?? [0, 0])));
  focusable(region)[focus]?.focus({ preventScroll: true });
}

async function refresh() {
  const response = await fetch(location.href, {
    headers: { "X-Background": "1" },
    signal: AbortSignal.timeout(30_000),
  });
  // The session has ended or the record has gone, so its data must leave the screen.
  if (response.redirected || [403, 404].includes(response.status)) {
    document.dispatchEvent(new CustomEvent("shutout", { detail: response.status }));
    return location.reload();
  }
  if (!response.ok) throw new Error(response.statusText);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const region of regions()) {
    const fresh = page.getElementById(region.id);
    if (fresh && fresh.innerHTML !== served.get(region.id) && !inUse(region)) replace(region, fresh);
  }
}

async function update() {
  if (document.hidden) return;
  try {
    await refresh();
    updated = new Date();
    stale.hidden = true;
  } catch {
    const time = updated.toLocaleTimeString([], { timeStyle: "short" });
    stale.textContent = `The server cannot be reached. This page is as it was at ${time}.`;
    stale.hidden = false;
  }
}

// A region without a number of its own is updated only along with others.
const seconds = Math.min(...regions().map((region) => Number(region.dataset.live) || Infinity));
if (Number.isFinite(seconds)) {
  const later = () => setTimeout(() => update().finally(later), seconds * 1000);
  later();
  for (const name of ["visibilitychange", "refresh"]) document.addEventListener(name, update);
}

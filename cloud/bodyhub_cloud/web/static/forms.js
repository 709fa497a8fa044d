// Sends forms that have data-method to the API, and opens dialogs. See templates/ui.html.

const csrfToken = document.querySelector("meta[name=csrf-token]").content;

function valueOf(control) {
  const chosen = control.selectedOptions?.[0] ?? control;
  if (control.value === "") return null;
  const numeric = control.type === "number" || "number" in chosen.dataset;
  return numeric ? Number(control.value) : control.value;
}

// An empty field is sent as null. Dots in a name nest: "a.0.b" is {a: [{b: ...}]}.
function toBody(form) {
  const body = {};
  for (const control of form.elements) {
    if (!control.name || control.matches(":disabled")) continue;
    const names = control.name.split(".");
    const inner = (outer, part, index) => (outer[part] ??= /^\d+$/.test(names[index + 1]) ? [] : {});
    const holder = names.slice(0, -1).reduce(inner, body);
    const name = names.at(-1);
    if (control.type !== "checkbox") holder[name] = valueOf(control);
    else if (!control.hasAttribute("value")) holder[name] = control.checked;
    else holder[name] = [...(holder[name] ?? []), ...(control.checked ? [valueOf(control)] : [])];
  }
  return body;
}

const fill = (pattern, values) =>
  pattern.replace(/\{(\w+)\}/g, (_, name) => encodeURIComponent(values[name]));

function showProblem(form, { cause, remedy, field }) {
  const box = form.querySelector(".form-error");
  box.textContent = `${cause}. ${remedy}`;
  box.hidden = false;
  const control = field && form.elements.namedItem(field);
  control?.setAttribute?.("aria-invalid", "true");
  control?.focus?.();
}

async function download(response) {
  const link = document.createElement("a");
  link.download = /filename="([^"]+)"/.exec(response.headers.get("Content-Disposition"))[1];
  link.href = URL.createObjectURL(await response.blob());
  link.click();
}

// With data-reveal="ID", the answer's fields go into that dialog's data-field elements first.
function reveal(form, answer) {
  const dialog = document.getElementById(form.dataset.reveal);
  for (const slot of dialog.querySelectorAll("[data-field]")) {
    slot.textContent = answer[slot.dataset.field];
  }
  form.closest("dialog")?.close();
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", resolve, { once: true }));
}

function ask(question, text) {
  const dialog = document.getElementById("ask");
  dialog.querySelector("h2").textContent = question;
  dialog.querySelector("p").textContent = text;
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) =>
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true }),
  );
}

// `dryRun` is the answer to one. Taking something away is asked about even if no day is affected.
async function agrees(form, dryRun) {
  const { ask: question, method, told } = form.dataset;
  if (!dryRun.ok) return ask(question, "The stored days that this affects cannot be counted just now.");
  const { text, ...days } = await dryRun.json();
  const matters = method === "DELETE" || Object.values(days).some(Boolean);
  return !matters || told?.startsWith(text) || ask(question, text);
}

const holds = (form, condition) => {
  const [name, value] = condition.split("=");
  return form.elements[name].value === value;
};

async function send(form) {
  const body = toBody(form);
  const action = form.getAttribute("action");
  const address = fill(action, body); // a field that the address names is not sent again
  for (const [, name] of action.matchAll(/\{(\w+)\}/g)) delete body[name];
  const request = {
    method: form.dataset.method,
    headers: { "Content-Type": "application/json", "X-CSRF-Token": csrfToken },
    body: form.dataset.method === "DELETE" ? null : JSON.stringify(body),
  };
  const asks = form.dataset.ask && !(form.dataset.unasked && holds(form, form.dataset.unasked));
  let response = await fetch(asks ? `${address}?dry_run=true` : address, request);
  // Counting needs the activity log, but a change need not wait for it to be back.
  if (asks && (response.ok || response.status === 503)) {
    if (!(await agrees(form, response))) return;
    response = await fetch(address, request);
  }
  if (response.status === 401) {
    const remedy = "Copy what you typed, then reload the page and log in.";
    return showProblem(form, { cause: "Your session has ended", remedy });
  }
  if (!response.ok) return showProblem(form, await response.json());
  let answer = {};
  if (response.headers.has("Content-Disposition")) await download(response);
  else if (response.status !== 204) answer = await response.json();
  if (form.dataset.reveal) await reveal(form, answer);
  sessionStorage.setItem("toast", form.dataset.done);
  form.reset();
  if (form.dataset.then) location.assign(fill(form.dataset.then, { ...body, ...answer }));
  else location.reload();
}

document.addEventListener("submit", async (event) => {
  const form = event.target;
  if (!form.dataset.method) return;
  event.preventDefault();
  if (form.ariaBusy || (form.dataset.confirm && !confirm(form.dataset.confirm))) return;
  form.querySelector(".form-error").hidden = true;
  for (const control of form.elements) control.removeAttribute("aria-invalid");
  form.ariaBusy = "true";
  try {
    await send(form);
  } catch {
    const remedy = "Check the connection, and whether the change was saved, before trying again.";
    showProblem(form, { cause: "The server did not answer", remedy });
  } finally {
    form.ariaBusy = null;
  }
});

document.addEventListener("click", ({ target }) => {
  const opener = target.closest("[data-open]");
  if (opener) document.getElementById(opener.dataset.open).showModal();
  if (target.closest("[data-close]")) target.closest("dialog").close();
  if (target.closest("[data-print]")) print();
});

// A fieldset with data-when="name=value" counts only while that field has that value.
function showRelevant() {
  for (const fieldset of document.querySelectorAll("fieldset[data-when]")) {
    fieldset.hidden = fieldset.disabled = !holds(fieldset.form, fieldset.dataset.when);
  }
}
document.addEventListener("change", showRelevant);
showRelevant();

for (const select of document.querySelectorAll("select[data-own-zone]")) {
  const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
  if ([...select.options].some((option) => option.value === zone)) select.value = zone;
}

const toast = document.getElementById("toast");
toast.textContent = sessionStorage.getItem("toast");
sessionStorage.removeItem("toast");
setTimeout(() => toast.replaceChildren(), 4000);

// Dragging across a day's timeline opens the form for a label, with those times.

const dialog = document.getElementById("mark");
let drag = null;

function timeAt(x) {
  const { startMs, endMs, zone } = dialog.querySelector("form").dataset;
  const share = Math.min(Math.max((x - drag.box.left) / drag.box.width, 0), 1);
  const minute = Math.round((Number(startMs) + share * (endMs - startMs)) / 60_000);
  return new Date(minute * 60_000).toLocaleString("sv-SE", { timeZone: zone }).replace(" ", "T");
}

function end() {
  drag?.band.remove();
  drag = null;
}

document.addEventListener("pointerdown", ({ target, clientX, button }) => {
  const plot = target.closest(".timeline .plot > svg");
  if (!dialog || !plot || button) return;
  const band = Object.assign(document.createElement("div"), { className: "marking" });
  drag = { from: clientX, box: plot.getBoundingClientRect(), band };
  document.body.append(band);
});

document.addEventListener("pointermove", ({ clientX }) => {
  if (!drag) return;
  const { from, box, band } = drag;
  const edges = { left: Math.min(from, clientX), width: Math.abs(clientX - from), top: box.top, height: box.height };
  for (const [name, value] of Object.entries(edges)) band.style[name] = `${value}px`;
});

document.addEventListener("pointerup", ({ clientX }) => {
  if (drag && Math.abs(clientX - drag.from) > 4) {
    const fields = dialog.querySelector("form").elements;
    fields.start.value = timeAt(Math.min(drag.from, clientX));
    fields.end.value = timeAt(Math.max(drag.from, clientX));
    dialog.showModal();
  }
  end();
});
document.addEventListener("pointercancel", end);

// Shows a chart's value under the pointer or a finger. The same values are in each page's tables.

const tooltip = Object.assign(document.createElement("div"), { className: "tooltip", hidden: true });
document.body.append(tooltip);

function point({ target, clientX, clientY }) {
  const text = target.dataset?.tip;
  tooltip.hidden = !text;
  if (!text) return;
  tooltip.textContent = text;
  const { width, height } = tooltip.getBoundingClientRect();
  tooltip.style.left = `${Math.max(4, Math.min(clientX - width / 2, innerWidth - width - 20))}px`;
  tooltip.style.top = `${Math.max(4, clientY - height - 14)}px`;
}

document.addEventListener("pointermove", point);
document.addEventListener("pointerdown", point);
document.addEventListener("scroll", () => (tooltip.hidden = true));
document.addEventListener("keydown", () => (tooltip.hidden = true));

// A finger cannot hover, so its first tap only shows the value.
let tapped = null;
document.addEventListener("click", ({ target, pointerType }) => {
  const link = target.dataset?.link;
  if (link && (pointerType !== "touch" || tapped === target)) location.assign(link);
  tapped = target;
});

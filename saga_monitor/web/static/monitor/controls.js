// What buttons, forms and keys do. All by delegation, so that it also holds inside live regions.
import { togglePause } from "./live.js";
import { preference } from "./preferences.js";

function on(type, selector, act) {
  document.addEventListener(type, (event) => {
    const element = event.target.closest?.(selector);
    if (element) act(element, event);
  });
}

async function copy(button) {
  // An attribute holds JSON, since HTML cannot carry every character as it is.
  const text = JSON.parse(button.dataset.copy);
  if (navigator.clipboard) await navigator.clipboard.writeText(text);
  else {
    // Browsers offer the clipboard's API only over HTTPS and on localhost.
    const fill = (event) => (event.clipboardData.setData("text/plain", text), event.preventDefault());
    document.addEventListener("copy", fill, { once: true });
    document.execCommand("copy");
  }
  button.dataset.copied = "";
  setTimeout(() => delete button.dataset.copied, 1500);
}

function submit(form, event) {
  if (form.method !== "post") return;
  if (form.sentAt > Date.now() - 2000) return event.preventDefault();
  form.sentAt = Date.now();
}

function completeForm(form, { formData }) {
  if (form.method === "post") {
    // Live regions are shared between viewers, so their forms come with no token.
    if (!formData.has("csrfmiddlewaretoken")) formData.set("csrfmiddlewaretoken", document.body.dataset.csrf);
  } else for (const [name, value] of [...formData]) if (value === "") formData.delete(name);
}

function stepThroughRows(by) {
  const rows = [...document.querySelectorAll("main :is(tr[id], li[id])")];
  const stops = rows.map((row) => row.querySelector("a[href], summary")).filter((stop) => stop?.checkVisibility());
  const at = stops.findLastIndex((stop) => stop.closest("tr[id], li[id]").contains(document.activeElement));
  stops[Math.max(at + by, 0)]?.focus();
}

const KEYS = {
  "/": () => document.getElementById("find").select(),
  j: () => stepThroughRows(1),
  k: () => stepThroughRows(-1),
  p: togglePause,
};

function press(event) {
  if (event.key === "Escape") document.querySelector(".menu")?.removeAttribute("open");
  const typing = event.target.closest("input:not([type=checkbox]), textarea, select, dialog");
  if (typing || event.ctrlKey || event.metaKey || event.altKey || preference("keys") === "off") return;
  if (Object.hasOwn(KEYS, event.key) && document.body.dataset.socket) {
    event.preventDefault();
    KEYS[event.key]();
  }
}

export function attachControls() {
  on("click", "[data-dialog]", (button) => document.getElementById(button.dataset.dialog).showModal());
  on("click", "dialog [data-close]", (button, event) => (event.preventDefault(), button.closest("dialog").close()));
  on("click", "[data-copy]", copy);
  on("click", "body", (_, { target }) => target.closest(".menu") || document.querySelector(".menu")?.removeAttribute("open"));
  on("change", "form[data-autosubmit] :is(select, [type=checkbox])", (field) => field.form.requestSubmit());
  on("change", "[data-check-all]", (all) => {
    for (const box of document.getElementsByName(all.dataset.checkAll)) box.checked = all.checked;
  });
  on("submit", "form", submit);
  on("formdata", "form", completeForm);
  document.addEventListener("keydown", press);
}

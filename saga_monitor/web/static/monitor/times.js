// Shows instants in the viewer's zone, and keeps spans ticking by the server's clock.
import { preference } from "./preferences.js";

const MINUTE = 60_000, HOUR = 60 * MINUTE, DAY = 24 * HOUR;
let skew = Number(document.body.dataset.now) - Date.now();

export const setServerTime = (now) => (skew = now - Date.now());
const pad = (number, width = 2) => String(number).padStart(width, "0");
const inUtc = () => preference("zone") === "UTC";
const offset = (instant) => (inUtc() ? 0 : -new Date(instant).getTimezoneOffset());
/** `2026-01-31T23:59:59.999` on the viewer's wall clock. */
const wallClock = (instant) => new Date(instant + offset(instant) * MINUTE).toISOString().slice(0, 23);

function zoneName(instant) {
  const minutes = offset(instant), size = Math.abs(minutes);
  if (!minutes) return "UTC";
  return `UTC${minutes < 0 ? "−" : "+"}${Math.floor(size / 60)}${size % 60 ? `:${pad(size % 60)}` : ""}`;
}

function span(ms) {
  for (const [unit, name] of [[DAY, "d"], [HOUR, "h"], [MINUTE, "min"]]) {
    if (ms >= 2 * unit) return `${Math.floor(ms / unit)} ${name}`;
  }
  return `${Math.floor(Math.max(ms, 0) / 1000)} s`;
}

export function describe(instant, show) {
  const now = Date.now() + skew, [day, time] = wallClock(instant).split("T");
  if (show === "since") return span(now - instant);
  if (show === "ago") return `${span(now - instant)} ago`;
  const unlessToday = wallClock(now).startsWith(day) ? "" : `${day} `;
  if (show === "clock") return unlessToday + time;
  if (show === "minute") return unlessToday + time.slice(0, 5);
  return `${day} ${time.slice(0, show === "exact" ? 12 : 8)} ${zoneName(instant)}`;
}

export function showTimes(root) {
  for (const element of root.querySelectorAll("time[data-show]")) {
    const instant = Date.parse(element.dateTime);
    if (Number.isNaN(instant)) continue;
    const text = describe(instant, element.dataset.show), title = describe(instant, "exact");
    if (element.firstChild.data !== text && !getSelection().containsNode(element, true)) element.firstChild.data = text;
    if (element.title !== title) element.title = title;
  }
  for (const element of root.querySelectorAll("[data-zone]")) {
    if (element.textContent !== zoneName(Date.now())) element.textContent = zoneName(Date.now());
  }
}

/** A URL holds UTC, so that it means the same to a colleague. Its picker shows the viewer's zone. */
export function showTimePickers() {
  for (const picker of document.querySelectorAll("[data-instant]")) {
    const field = picker.form.elements[picker.dataset.instant], instant = Date.parse(field.value);
    picker.value = Number.isNaN(instant) ? "" : wallClock(instant).slice(0, 16);
    picker.oninput = () => {
      field.value = picker.value && new Date(picker.value + (inUtc() ? "Z" : "")).toISOString();
    };
  }
}

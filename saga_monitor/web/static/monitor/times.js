// Shows instants in the viewer's time zone, and keeps spans such as "5 min ago" ticking by the server's clock.
import { preference } from "./preferences.js";

const SECOND = 1000;
const MINUTE = 60 * SECOND;
const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;
const SPAN_UNITS = [[DAY, "d"], [HOUR, "h"], [MINUTE, "min"]];

/** How far the server's clock is ahead of the browser's, in milliseconds. */
let clockSkew = Number(document.body.dataset.now) - Date.now();

export function setServerTime(now) {
  clockSkew = now - Date.now();
}

function prefersUtc() {
  return preference("zone") === "UTC";
}

function offsetMinutes(instant) {
  return prefersUtc() ? 0 : -new Date(instant).getTimezoneOffset();
}

/** Formats an instant as `2026-01-31T23:59:59.999` on the viewer's wall clock. */
function wallClock(instant) {
  return new Date(instant + offsetMinutes(instant) * MINUTE).toISOString().slice(0, 23);
}

/** Names the viewer's zone at an instant, such as `UTC+5:30`. */
function zoneName(instant) {
  const offset = offsetMinutes(instant);
  if (!offset) return "UTC";
  const sign = offset < 0 ? "−" : "+";
  const hours = Math.floor(Math.abs(offset) / 60);
  const minutes = Math.abs(offset) % 60;
  return minutes ? `UTC${sign}${hours}:${String(minutes).padStart(2, "0")}` : `UTC${sign}${hours}`;
}

/** Formats a span in the largest unit of which it has at least two, so that 90 s does not read as 1 min. */
function describeSpan(milliseconds) {
  for (const [unit, name] of SPAN_UNITS) {
    if (milliseconds >= 2 * unit) return `${Math.floor(milliseconds / unit)} ${name}`;
  }
  return `${Math.floor(Math.max(milliseconds, 0) / SECOND)} s`;
}

/** Formats an instant in one of the styles that `time_html` in badges.py lists. */
export function describeInstant(instant, style) {
  const now = Date.now() + clockSkew;
  if (style === "since") return describeSpan(now - instant);
  if (style === "ago") return `${describeSpan(now - instant)} ago`;
  const [day, time] = wallClock(instant).split("T");
  const dayUnlessToday = wallClock(now).startsWith(day) ? "" : `${day} `;
  if (style === "clock") return dayUnlessToday + time;
  if (style === "minute") return dayUnlessToday + time.slice(0, "23:59".length);
  if (style === "exact") return `${day} ${time} ${zoneName(instant)}`;
  return `${day} ${time.slice(0, "23:59:59".length)} ${zoneName(instant)}`;
}

/** Rewrites every time under `root`, except for one that the viewer has selected. */
export function showTimes(root) {
  for (const element of root.querySelectorAll("time[data-show]")) {
    const instant = Date.parse(element.dateTime);
    if (Number.isNaN(instant)) continue;
    const text = describeInstant(instant, element.dataset.show);
    if (element.firstChild.data !== text && !getSelection().containsNode(element, true)) element.firstChild.data = text;
    const title = describeInstant(instant, "exact");
    if (element.title !== title) element.title = title;
  }
  for (const element of root.querySelectorAll("[data-zone]")) {
    const zone = zoneName(Date.now());
    if (element.textContent !== zone) element.textContent = zone;
  }
}

/**
 * Ties each time picker to its hidden field.
 * The picker shows the viewer's zone. The field, and so the URL, holds UTC, which means the same to a colleague.
 */
export function showTimePickers() {
  for (const picker of document.querySelectorAll("[data-instant]")) {
    const field = picker.form.elements[picker.dataset.instant];
    const instant = Date.parse(field.value);
    picker.value = Number.isNaN(instant) ? "" : wallClock(instant).slice(0, "2026-01-31T23:59".length);
    picker.oninput = () => {
      const zoneSuffix = prefersUtc() ? "Z" : "";
      field.value = picker.value && new Date(picker.value + zoneSuffix).toISOString();
    };
  }
}

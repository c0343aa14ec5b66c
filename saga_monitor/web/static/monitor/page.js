// Starts the scripts of every page.
import { attachControls } from "./controls.js";
import { keepDrafts } from "./drafts.js";
import { attachFilters } from "./filters.js";
import { forgetPost, restoreHeldForm } from "./forms.js";
import { goLive, isUpdating } from "./live.js";
import { offerPreferences } from "./preferences.js";
import { showTimePickers, showTimes } from "./times.js";
import { hideWhatIsNotForViewer } from "./viewer.js";

/** A span such as "5 s ago" changes once a second. */
const TICK_MS = 1000;

function applyTimeZone() {
  showTimes(document);
  showTimePickers();
}

function tick() {
  if (isUpdating() && !document.hidden) showTimes(document);
}

applyTimeZone();
hideWhatIsNotForViewer(document);
offerPreferences(applyTimeZone);
attachControls();
attachFilters();
forgetPost();
restoreHeldForm();
keepDrafts();
setInterval(tick, TICK_MS);
if (document.body.dataset.socket) goLive();

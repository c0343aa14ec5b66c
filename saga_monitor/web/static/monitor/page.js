import { attachControls } from "./controls.js";
import { goLive, isMoving } from "./live.js";
import { offerPreferences } from "./preferences.js";
import { showTimePickers, showTimes } from "./times.js";

function localise() {
  showTimes(document);
  showTimePickers();
}

localise();
offerPreferences(localise);
attachControls();
setInterval(() => isMoving() && !document.hidden && showTimes(document), 1000);
if (document.body.dataset.socket) goLive();

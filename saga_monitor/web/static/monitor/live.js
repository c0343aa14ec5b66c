// Keeps the page's live regions current over a websocket, and says so when it cannot.
import { keepingPointedRow, morph } from "./morph.js";
import { describeInstant, setServerTime, showTimes } from "./times.js";
import { hideWhatIsNotForViewer } from "./viewer.js";

/** The server sends a heartbeat every 5 s, so this much silence means that the connection is lost. */
const SILENCE_MS = 15_000;
/** The wait before connecting again doubles from the first value up to the second. */
const FIRST_RECONNECT_MS = 250;
const LONGEST_RECONNECT_MS = 3000;
/** How often an update that was held back is tried again. */
const RETRY_HELD_MS = 400;
/** The code with which the server closes the socket when the session has ended. */
const SIGNED_OUT = 4401;
const LABELS = { connecting: "Connecting", live: "Live", held: "Rows held", paused: "Paused", lost: "Not live" };

/** The newest HTML of each region that does not show it in full yet. */
const pendingRegions = new Map();
let paused = false;
/** Why the page is not live, as a sentence, or "" while it is. */
let trouble = "";
/** Whether the server has rendered every region since this socket opened. */
let caughtUp = false;
let lastCurrentAt = Number(document.body.dataset.now);
let failedConnections = 0;

export function goLive() {
  document.getElementById("live").addEventListener("click", togglePause);
  setInterval(refresh, RETRY_HELD_MS);
  connect();
}

export function togglePause() {
  paused = !paused;
  refresh();
}

export function isUpdating() {
  return !paused && !trouble;
}

function refresh() {
  keepingPointedRow(applyPendingRegions);
  showState();
}

function applyPendingRegions() {
  for (const [name, html] of pendingRegions) {
    // The warning that the monitor is behind must show on a paused page too.
    if (paused && name !== "status") continue;
    const region = document.querySelector(`[data-live="${name}"]`);
    const template = document.createElement("template");
    template.innerHTML = html;
    showTimes(template.content);
    hideWhatIsNotForViewer(template.content);
    const heldBack = region && morph(region, template.content);
    if (!heldBack) pendingRegions.delete(name);
  }
}

function currentState() {
  if (trouble) return "lost";
  if (paused) return "paused";
  if (!caughtUp) return "connecting";
  return pendingRegions.size ? "held" : "live";
}

function showState() {
  const state = currentState();
  document.getElementById("live").dataset.state = state;
  setText("live-text", LABELS[state]);
  setText("not-live-cause", trouble && `It shows things as they were at ${describeInstant(lastCurrentAt)}. ${trouble}`);
  document.getElementById("not-live").hidden = !trouble;
}

/** Writes only a text that has changed, so that a screen reader does not announce it again. */
function setText(id, text) {
  const element = document.getElementById(id);
  if (element.textContent !== text) element.textContent = text;
}

function connect() {
  const url = new URL(document.body.dataset.socket, location.href);
  url.protocol = url.protocol.replace("http", "ws");
  url.searchParams.set("page", document.body.dataset.page ?? "");
  const socket = new WebSocket(url);
  let watchdog = setTimeout(reconnect, SILENCE_MS);

  function reconnect(closeEvent) {
    clearTimeout(watchdog);
    socket.onmessage = null;
    socket.onclose = null;
    socket.close();
    const isSignedOut = closeEvent?.code === SIGNED_OUT;
    trouble = isSignedOut ? "You are signed out: reload to sign in again." : "Trying to connect again…";
    refresh();
    const backoff = Math.min(FIRST_RECONNECT_MS * 2 ** failedConnections, LONGEST_RECONNECT_MS);
    failedConnections += 1;
    // The jitter keeps all the browsers from coming back at the same moment after a restart.
    const jitter = 0.5 + Math.random() / 2;
    setTimeout(connect, backoff * jitter);
  }

  socket.onclose = reconnect;
  socket.onmessage = ({ data }) => {
    const message = JSON.parse(data);
    clearTimeout(watchdog);
    watchdog = setTimeout(reconnect, SILENCE_MS);
    receive(message);
  };
}

function receive(message) {
  setServerTime(message.now);
  for (const [name, html] of Object.entries(message.regions)) pendingRegions.set(name, html);
  // A page that was stale stays so until all of it has been rendered again.
  if (message.current || message.trouble) trouble = message.trouble;
  caughtUp = message.current;
  failedConnections = 0;
  if (caughtUp && !trouble) lastCurrentAt = message.now;
  refresh();
}

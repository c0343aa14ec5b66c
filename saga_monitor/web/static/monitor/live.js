// Keeps the page's live regions current over a websocket, and says so when it cannot.
import { keepingPointedRow, morph } from "./morph.js";
import { describe, setServerTime, showTimes } from "./times.js";

const SILENCE_MS = 15_000, LONGEST_WAIT_MS = 5000, SIGNED_OUT = 4401;
const LABELS = { connecting: "Connecting", live: "Live", held: "Rows held", paused: "Paused", lost: "Not live" };
const waiting = new Map();
let paused = false, trouble = "", heard = false, currentAt = Number(document.body.dataset.now), failures = 0;

function apply() {
  keepingPointedRow(() => {
    for (const [name, html] of waiting) {
      if (paused && name !== "status") continue;
      const region = document.querySelector(`[data-live="${name}"]`), fresh = document.createElement("template");
      fresh.innerHTML = html;
      showTimes(fresh.content);
      if (!region || !morph(region, fresh.content)) waiting.delete(name);
    }
  });
  const state = trouble ? "lost" : paused ? "paused" : !heard ? "connecting" : waiting.size ? "held" : "live";
  document.getElementById("live").dataset.state = state;
  write("live-text", LABELS[state]);
  write("not-live-cause", trouble && `It shows things as they were at ${describe(currentAt)}. ${trouble}`);
  document.getElementById("not-live").hidden = !trouble;
}

function write(id, text) {
  const element = document.getElementById(id);
  if (element.textContent !== text) element.textContent = text;
}

function connect() {
  const url = new URL(document.body.dataset.socket, location.href);
  url.protocol = url.protocol.replace("http", "ws");
  url.searchParams.set("page", document.body.dataset.page ?? "");
  const socket = new WebSocket(url);
  let watchdog = setTimeout(lose, SILENCE_MS);

  function lose(event) {
    clearTimeout(watchdog);
    socket.onmessage = socket.onclose = null;
    socket.close();
    trouble = event?.code === SIGNED_OUT ? "You are signed out: reload to sign in again." : "Trying to connect again…";
    apply();
    setTimeout(connect, Math.min(250 * 2 ** failures++, LONGEST_WAIT_MS) * (0.5 + Math.random() / 2));
  }

  socket.onclose = lose;
  socket.onmessage = ({ data }) => {
    const message = JSON.parse(data);
    clearTimeout(watchdog);
    watchdog = setTimeout(lose, SILENCE_MS);
    setServerTime(message.now);
    for (const region of Object.entries(message.regions)) waiting.set(...region);
    trouble = message.trouble;
    heard = message.current;
    failures = 0;
    if (heard && !trouble) currentAt = message.now;
    apply();
  };
}

export function togglePause() {
  paused = !paused;
  apply();
}

export const isMoving = () => !paused && !trouble;

export function goLive() {
  document.getElementById("live").addEventListener("click", togglePause);
  setInterval(apply, 400);
  connect();
}

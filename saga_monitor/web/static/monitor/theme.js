// Applies the chosen theme. It is not a module: it must run before the first paint, or a dark page would flash white.
try {
  document.documentElement.dataset.theme = localStorage.getItem("saga-monitor.theme") ?? "";
} catch {
  // Storage is switched off, so the system's theme stands.
}

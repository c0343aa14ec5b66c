// What the viewer chose in the menu. It stays in this browser.
const chosen = new Map();

export function preference(name) {
  try {
    return chosen.get(name) ?? localStorage.getItem(`saga-monitor.${name}`) ?? "";
  } catch {
    return "";
  }
}

export function offerPreferences(onChange) {
  for (const select of document.querySelectorAll("[data-preference]")) {
    const name = select.dataset.preference;
    select.value = preference(name);
    select.addEventListener("change", () => {
      chosen.set(name, select.value);
      document.documentElement.dataset.theme = preference("theme");
      onChange();
      try {
        localStorage.setItem(`saga-monitor.${name}`, select.value);
      } catch {
        // The choice then lasts as long as this page.
      }
    });
  }
}

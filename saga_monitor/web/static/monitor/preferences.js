// Keeps what the viewer chose in the account menu. It is stored in this browser alone.
const chosen = new Map();

/** Returns the value of a preference, or "" for its default. */
export function preference(name) {
  try {
    return chosen.get(name) ?? localStorage.getItem(`saga-monitor.${name}`) ?? "";
  } catch {
    return "";
  }
}

/** Makes the menu show and store the preferences, and calls `onChange` after each change. */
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

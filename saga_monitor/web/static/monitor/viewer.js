// Fits live regions, which viewers share, to this one viewer.

/** Hides each element whose `data-not-for` names the viewer, such as Take over on what they hold already. */
export function hideWhatIsNotForViewer(root) {
  for (const element of root.querySelectorAll("[data-not-for]")) {
    element.hidden = element.dataset.notFor === document.body.dataset.viewer;
  }
}

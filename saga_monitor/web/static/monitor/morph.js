// Brings a live region up to date in place, and leaves alone what the viewer is pointing at or working on.
//
// General morphing libraries, such as idiomorph and morphdom, keep nodes and focus. They do not keep a row in its
// place while it is in use, or report that a change was held back, which is most of what this file does.

const ROW = "tr[id], li[id]";
/** The viewer sets these attributes, so an update never changes them. */
const VIEWER_ATTRIBUTES = new Set(["open", "checked", "selected", "data-copied"]);

/**
 * Makes the children of `target` equal those of `source`. Elements are matched by id, and otherwise by position.
 * Returns whether some change was held back, in which case the caller should try again later.
 */
export function morph(target, source) {
  if (target.matches("textarea, select")) return false;
  const sourceById = childrenById(source);
  // `cursor` is the first child of the target that is not settled yet, and `incoming` are the nodes to put there.
  let { heldBack, incoming, cursor } = updatePinnedRows(target, source, sourceById);
  const targetById = childrenById(target);

  function removeAtCursor() {
    const node = cursor;
    cursor = node.nextSibling;
    if (!removeUnlessInUse(node)) heldBack = true;
  }

  function counterpartOf(node) {
    if (node.id) return targetById.get(node.id);
    return cursor && !cursor.id ? cursor : null;
  }

  for (const node of incoming) {
    while (cursor?.id && !sourceById.has(cursor.id)) removeAtCursor();
    const counterpart = counterpartOf(node);
    if (counterpart?.nodeName !== node.nodeName) {
      target.insertBefore(node, cursor);
      continue;
    }
    if (counterpart.id) {
      // Taking a node out to move it would cost it its focus, so what stands in its way goes instead.
      while (cursor && !cursor.id) removeAtCursor();
    }
    if (counterpart === cursor) cursor = cursor.nextSibling;
    else target.insertBefore(counterpart, cursor);
    if (updateNode(counterpart, node)) heldBack = true;
  }
  while (cursor) removeAtCursor();
  return heldBack;
}

/**
 * Pins the rows down to the last one that is in use: their contents change, but they keep their places.
 * Returns whether a change was held back, the source's nodes that belong below them, and the target's next node.
 */
function updatePinnedRows(target, source, sourceById) {
  const rows = [...target.children].filter((child) => child.matches(ROW));
  const pinned = rows.slice(0, rows.findLastIndex(isInUse) + 1);
  if (!pinned.length) return { heldBack: false, incoming: [...source.childNodes], cursor: target.firstChild };

  const sourceIds = [...sourceById.keys()];
  let heldBack = pinned.some((row, index) => row.id !== sourceIds[index]);
  for (const row of pinned) {
    if (!sourceById.has(row.id)) row.classList.add("gone");
    else if (updateNode(row, sourceById.get(row.id))) heldBack = true;
  }

  // A new row that belongs above a pinned one has to wait, since it would push that one down.
  const pinnedIds = new Set(pinned.map((row) => row.id));
  const shownIds = new Set(rows.map((row) => row.id));
  const lastPinnedIndex = sourceIds.findLastIndex((id) => pinnedIds.has(id));
  const incoming = sourceIds
    .filter((id, index) => !pinnedIds.has(id) && (index > lastPinnedIndex || shownIds.has(id)))
    .map((id) => sourceById.get(id));
  return { heldBack, incoming, cursor: pinned.at(-1).nextSibling };
}

/** Updates one node's text, or its attributes and children. Returns whether some change was held back. */
function updateNode(target, source) {
  if (target.isEqualNode(source)) return false;
  if (target.nodeType !== Node.ELEMENT_NODE) {
    if (isSelected(target)) return true;
    target.data = source.data;
    return false;
  }
  for (const { name } of [...target.attributes]) {
    if (!source.hasAttribute(name) && !VIEWER_ATTRIBUTES.has(name)) target.removeAttribute(name);
  }
  for (const { name, value } of source.attributes) {
    if (target.getAttribute(name) !== value && !VIEWER_ATTRIBUTES.has(name)) target.setAttribute(name, value);
  }
  return morph(target, source);
}

/** Removes a node, or strikes its rows through if the viewer is using it. Returns whether it was removed. */
function removeUnlessInUse(node) {
  const rows = [...(node.querySelectorAll?.(ROW) ?? [])];
  const inUse = rows.some(isInUse) || node.matches?.("dialog[open]") || (node.id && isSelected(node));
  if (inUse) {
    for (const row of rows) row.classList.add("gone");
    return false;
  }
  node.remove();
  return true;
}

function childrenById(parent) {
  return new Map([...parent.children].filter((child) => child.id).map((child) => [child.id, child]));
}

function isSelected(node) {
  const selection = getSelection();
  return !selection.isCollapsed && selection.containsNode(node, true);
}

function isInUse(row) {
  // On a touch screen, :hover stays on whatever was tapped last.
  const isPointedAt = row.matches(":hover") && matchMedia("(hover: hover)").matches;
  return isPointedAt || row.querySelector(":focus-visible, input:checked, dialog[open]") || isSelected(row);
}

/** Runs a change to the page, and keeps the row under the pointer where it is if what is above it grows or shrinks. */
export function keepingPointedRow(change) {
  const regions = [...document.querySelectorAll("main [data-live]")];
  const row = [...document.querySelectorAll(`main :is(${ROW}):hover`)].at(-1);
  if (!row) {
    for (const region of regions) region.removeAttribute("style");
    change();
    return;
  }
  const rowTop = row.getBoundingClientRect().top;
  const regionsAbove = regions
    .map((region) => [region, region.getBoundingClientRect()])
    .filter(([region, box]) => !region.contains(row) && box.bottom <= rowTop);
  change();

  const rowShift = () => (row.isConnected ? row.getBoundingClientRect().top - rowTop : 0);
  if (Math.abs(rowShift()) < 1) return;
  // The regions above keep their heights until the pointer leaves, and scrolling makes up for any shift that is left.
  for (const [region, { height }] of regionsAbove) {
    region.style.cssText = height ? `height: ${height}px; overflow: clip` : "display: none";
  }
  scrollBy(0, rowShift());
}

// Brings a live region up to date in place, leaving alone what the viewer is pointing at or working on.
const ROW = "tr[id], li[id]";
const VIEWERS_OWN = new Set(["open", "checked", "selected", "data-copied"]);

function isSelected(node) {
  const selection = getSelection();
  return !selection.isCollapsed && selection.containsNode(node, true);
}

function isInUse(row) {
  const busy = ":focus-visible, input:checked, dialog[open]";
  return (row.matches(":hover") && matchMedia("(hover: hover)").matches) || row.querySelector(busy) || isSelected(row);
}

/** Says whether some change was held back, so that the caller tries again later. */
export function morph(target, source) {
  if (target.matches("textarea, select")) return false;
  let held = false;
  const wanted = new Map([...source.children].filter((child) => child.id).map((child) => [child.id, child]));
  let cursor = target.firstChild;
  let incoming = [...source.childNodes];

  // The rows down to the last one in use keep their places. Their contents still change.
  const rows = [...target.children].filter((child) => child.matches(ROW));
  const frozen = rows.slice(0, rows.findLastIndex(isInUse) + 1);
  if (frozen.length) {
    const order = [...wanted.keys()], ids = new Set(frozen.map((row) => row.id));
    const lastKept = order.findLastIndex((id) => ids.has(id));
    const present = new Set(rows.map((row) => row.id));
    held = frozen.some((row, index) => row.id !== order[index]);
    for (const row of frozen) {
      if (wanted.has(row.id)) held = update(row, wanted.get(row.id)) || held;
      else row.classList.add("gone");
    }
    incoming = order.filter((id, index) => !ids.has(id) && (index > lastKept || present.has(id))).map((id) => wanted.get(id));
    cursor = frozen.at(-1).nextSibling;
  }

  const byId = new Map([...target.children].filter((child) => child.id).map((child) => [child.id, child]));
  const drop = (node) => {
    const next = node.nextSibling;
    const rowsInside = node.querySelectorAll?.(ROW) ?? [];
    if ([...rowsInside].some(isInUse) || node.matches?.("dialog[open]") || (node.id && isSelected(node))) {
      held = true;
      for (const row of rowsInside) row.classList.add("gone");
    } else node.remove();
    return next;
  };
  for (const node of incoming) {
    while (cursor?.id && !wanted.has(cursor.id)) cursor = drop(cursor);
    const match = node.id ? byId.get(node.id) : cursor && !cursor.id ? cursor : null;
    if (match?.nodeName !== node.nodeName) {
      target.insertBefore(node, cursor);
      continue;
    }
    if (match.id) {
      // Taking a node out to move it would cost it its focus, so what stands in its way goes instead.
      while (cursor && !cursor.id) cursor = drop(cursor);
    }
    if (match === cursor) cursor = cursor.nextSibling;
    else target.insertBefore(match, cursor);
    held = update(match, node) || held;
  }
  while (cursor) cursor = drop(cursor);
  return held;
}

function update(target, source) {
  if (target.isEqualNode(source)) return false;
  if (target.nodeType !== Node.ELEMENT_NODE) {
    if (isSelected(target)) return true;
    target.data = source.data;
    return false;
  }
  for (const { name } of [...target.attributes]) {
    if (!source.hasAttribute(name) && !VIEWERS_OWN.has(name)) target.removeAttribute(name);
  }
  for (const { name, value } of source.attributes) {
    if (target.getAttribute(name) !== value && !VIEWERS_OWN.has(name)) target.setAttribute(name, value);
  }
  return morph(target, source);
}

/** Runs a change to the page, and keeps the row under the pointer where it is if what is above it grows or shrinks. */
export function keepingPointedRow(change) {
  const regions = [...document.querySelectorAll("main [data-live]")];
  const row = [...document.querySelectorAll(`main :is(${ROW}):hover`)].at(-1);
  if (!row) {
    for (const region of regions) region.removeAttribute("style");
    return change();
  }
  const top = row.getBoundingClientRect().top;
  const above = regions
    .map((region) => [region, region.getBoundingClientRect()])
    .filter(([region, box]) => !region.contains(row) && box.bottom <= top);
  change();
  const shift = () => (row.isConnected ? row.getBoundingClientRect().top - top : 0);
  if (Math.abs(shift()) < 1) return;
  for (const [region, { height }] of above) region.style.cssText = height ? `height: ${height}px; overflow: clip` : "display: none";
  scrollBy(0, shift());
}

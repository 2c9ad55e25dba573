// One pointer moves the line or, once zoomed, the picture. Two pinch.
function followGestures(panel) {
  const { view } = panel;
  const viewer = view.element;
  const pointers = new Map();
  let lineAtStart = null;  // null unless the line is being dragged

  function grip() {
    const [a, b = a] = pointers.values();
    return { x: (a.x + b.x) / 2, y: (a.y + b.y) / 2, span: Math.hypot(a.x - b.x, a.y - b.y) };
  }

  // What began as a drag has turned out to be a pinch or a scroll.
  function putLineBack() {
    if (lineAtStart !== null) panel.line = lineAtStart;
    lineAtStart = null;
  }

  viewer.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    viewer.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, { x: event.clientX, y: event.clientY });
    const takesLine = !panel.alone && (!view.zoomed || event.target.classList.contains("divider"));
    if (pointers.size > 1) putLineBack();
    else lineAtStart = takesLine ? panel.line : null;
  });
  viewer.addEventListener("pointermove", (event) => {
    if (!pointers.has(event.pointerId)) return;
    const from = grip();
    pointers.set(event.pointerId, { x: event.clientX, y: event.clientY });
    const to = grip();
    if (lineAtStart !== null) {
      panel.line = (100 * (to.x - view.frame.left)) / view.frame.width;
      return;
    }
    if (from.span && to.span) view.zoomTo((view.scale * to.span) / from.span, from.x, from.y);
    view.moveBy(to.x - from.x, to.y - from.y);
  });
  viewer.addEventListener("pointercancel", putLineBack);
  for (const ending of ["pointerup", "pointercancel", "lostpointercapture"]) {
    viewer.addEventListener(ending, (event) => pointers.delete(event.pointerId));
  }
  // One finger may scroll the page, but the browser must not take a pinch for a scroll.
  viewer.addEventListener("touchmove", (event) => {
    if (pointers.size > 1 && event.cancelable) event.preventDefault();
  }, { passive: false });

  viewer.addEventListener("dblclick", (event) => view.zoomTo(view.scale * 2, event.clientX, event.clientY));
  viewer.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return;  // a plain wheel scrolls the page
    event.preventDefault();
    viewer.focus({ preventScroll: true });
    view.zoomTo(view.scale * Math.exp(-clamp(event.deltaY, -50, 50) / 150), event.clientX, event.clientY);
  }, { passive: false });
}

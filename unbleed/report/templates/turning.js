// The next leaf opens as this one was left: with the same layers, and its picture in the same place.
{
  const { layers = [], gains = [], top = null } = kept.get("leaf");
  panels.forEach((panel, side) => {
    panel.showLayer(Math.max(panel.layers.findIndex((button) => button.textContent === layers[side]), 0));
    panel.gain = gains[side] ?? 1;
    panel.layerName = layers[side];  // for the next leaf, if this one lacks it
  });
  const isTurned = performance.getEntriesByType("navigation")[0]?.type === "navigate";
  if (isTurned && panels.length && top !== null) {
    // Only then are the book's warnings above the picture.
    addEventListener("DOMContentLoaded", () => scrollBy(0, panels[0].view.frame.top - top));
  }
  addEventListener("pagehide", () => {
    if (!panels.length) return;
    panels.forEach((panel, side) => { [layers[side], gains[side]] = [panel.layerName, panel.gain]; });
    const inSight = panels.some((panel) => panel.shareInSight > 0.5);
    kept.set("leaf", { layers, gains, top: inSight && scrollY ? panels[0].view.frame.top : null });
  });
}

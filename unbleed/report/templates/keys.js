const PANEL_KEYS = { "+": "zoomIn", "=": "zoomIn", "-": "zoomOut", 0: "fit", 1: "actual", l: "nextLayer", b: "flip" };
const ARROWS = { arrowleft: [1, 0], arrowright: [-1, 0], arrowup: [0, 1], arrowdown: [0, -1] };
const LINK_KEYS = { p: "previous", n: "next", o: "overview", arrowleft: "previous", arrowright: "next" };
const ARROW_STEP = 80;  // CSS pixels

// Keys go to the panel that was used last, of those in sight.
let byLastUse = panels;
function use(panel) { byLastUse = [panel, ...byLastUse.filter((other) => other !== panel)]; }
for (const panel of panels) {
  for (const kind of ["pointerdown", "focusin"]) panel.element.addEventListener(kind, () => use(panel));
}

const places = panels.flatMap((panel) => panel.places.map((_, index) => ({ panel, index })));
function showNextPlace() {
  const [last] = byLastUse;
  const now = places.findIndex(({ panel, index }) => panel === last && index === last.place);
  const { panel, index } = places[(now + 1) % places.length];
  use(panel);
  panel.choosePlace(index);
}

// Returns whether the key was used.
function press(key, event) {
  const inSight = byLastUse.filter((panel) => panel.inSight);
  if (key in ARROWS) {
    if (event.target.matches("input[type=range], .scrolls")) return false;
    const zoomed = inSight.find((panel) => panel.view.zoomed);
    zoomed?.view.moveBy(...ARROWS[key].map((sign) => sign * ARROW_STEP * (event.shiftKey ? 5 : 1)));
    // An arrow that was meant for a zoomed picture must never turn the leaf.
    if (panels.some((panel) => panel.view.zoomed)) return Boolean(zoomed);
  }
  const link = key in LINK_KEYS && document.getElementById(LINK_KEYS[key]);
  if (link?.href && !event.repeat) link.click();
  else if (key === "f" && places.length) showNextPlace();
  else if (key === "escape") panels.forEach((panel) => panel.fit());
  else if (key in PANEL_KEYS && panels.length) (inSight[0] ?? byLastUse[0])[PANEL_KEYS[key]]();
  else return false;
  return true;
}

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;  // the browser's own
  if (press(event.key.toLowerCase(), event)) event.preventDefault();
});

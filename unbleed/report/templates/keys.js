const PANEL_KEYS = { "+": "zoomIn", "=": "zoomIn", "-": "zoomOut", 0: "fit", 1: "actual", l: "nextLayer", b: "flip", c: "strengthen" };
const ARROWS = { arrowleft: [1, 0], arrowright: [-1, 0], arrowup: [0, 1], arrowdown: [0, -1] };
const LINK_KEYS = { p: "previous", n: "next", g: "next-flagged", o: "overview", arrowleft: "previous", arrowright: "next" };
const ARROW_STEP = 80;  // CSS pixels
const CLEARLY_MORE = 0.2;  // of a picture's height in the window

// Keys go to the side that was used last, unless another is clearly more in sight.
let lastUsed = panels[0];
function activePanel() {
  const best = panels.reduce((a, b) => (b.shareInSight > a.shareInSight ? b : a), lastUsed);
  return best && best.shareInSight > lastUsed.shareInSight + CLEARLY_MORE ? best : lastUsed;
}
function use(panel) {
  lastUsed = panel;
  for (const each of panels) each.element.classList.toggle("active", panels.length > 1 && each === panel);
}
for (const panel of panels) {
  for (const kind of ["pointerdown", "focusin"]) panel.element.addEventListener(kind, () => use(panel));
}
if (panels.length) {
  use(lastUsed);
  addEventListener("scrollend", () => use(activePanel()));
}

function changeSide() {
  const panel = panels[(panels.indexOf(activePanel()) + 1) % panels.length];
  panel.view.element.focus({ preventScroll: true });
  use(panel);
  panel.bringIntoView();
}

// Returns whether the key was used.
function press(key, event) {
  const panel = activePanel();
  if (key in ARROWS) {
    if (event.target.matches("input[type=range], .scrolls")) return false;
    const moves = panel?.view.zoomed && panel.shareInSight > 0;
    if (moves) panel.view.moveBy(...ARROWS[key].map((sign) => sign * ARROW_STEP * (event.shiftKey ? 5 : 1)));
    // An arrow that was meant for a picture must never turn the leaf, even if all of that shows.
    if (panels.some((each) => each.view.chosenScale !== null)) return moves;
  }
  const link = key in LINK_KEYS && document.getElementById(LINK_KEYS[key]);
  if (link?.href && !event.repeat) link.click();
  else if (!panel) return false;
  else if (key === "f" && places.length) showNextPlace();
  else if (key === "s") changeSide();
  else if (key === "escape") panels.forEach((each) => each.fit());
  else if (key in PANEL_KEYS) panel[PANEL_KEYS[key]]();
  else return false;
  return true;
}

const isTyping = (event) => event.target.matches("input:is([type=text], [type=number])");
document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || isTyping(event)) return;  // the browser's own
  if (press(event.key.toLowerCase(), event)) event.preventDefault();
});

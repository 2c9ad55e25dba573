// The flags of all sides, of which one at a time is shown.
const places = panels.flatMap((panel) => panel.places.map((button, index) => ({ panel, index, button, box: button.dataset.box.split(" ").map(Number) })));
let lastPlace = null;

function showPlace(place) {
  for (const panel of panels) panel.leavePlace();
  lastPlace = place;
  use(place.panel);
  place.panel.choosePlace(place.index, place.box);
}
// In a review, the flags that are accepted are passed over while any other is left.
function showNextPlace() {
  const after = places.indexOf(lastPlace) + 1;
  const order = [...places.slice(after), ...places.slice(0, after)];
  showPlace(order.find(({ button }) => !button.matches(".accepted")) ?? order[0]);
}

for (const place of places) {
  const drawn = place.panel.all(".box")[place.index];
  for (const element of [place.button, drawn]) element.addEventListener("click", () => showPlace(place));
  drawn.addEventListener("pointerdown", (event) => {
    if (!drawn.matches(".chosen")) event.stopPropagation();  // or the viewer would capture the click
  });
}
for (const button of document.querySelectorAll("[data-next-place]")) button.addEventListener("click", showNextPlace);

// A warning names a flag by its box.
for (const warning of document.querySelectorAll("p.warning")) {
  const text = warning.lastChild;
  const named = ({ box: [x, y, width, height] }) => `x ${x}, y ${y}, ${width} x ${height} pixels`;
  const side = /^\s*The back's/.test(text.data) ? panels[1] : panels[0];
  const place = places.find((each) => each.panel === side && text.data.includes(named(each)));
  if (place) {
    const [start, end] = text.data.split(named(place));
    const button = Object.assign(document.createElement("button"), { type: "button", textContent: named(place) });
    button.addEventListener("click", () => showPlace(place));
    text.replaceWith(start, button, end);
  }
}

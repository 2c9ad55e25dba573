// The acts of `unbleed review`. After one that redoes the leaf, its page is loaded again.
const byId = (id) => document.getElementById(id);
const leafNumber = Number(document.querySelector(".acts").dataset.leaf);
const forms = [];
let state = null;
let waiting = false;

function say(text, isError = false) {
  Object.assign(byId("said"), { textContent: text, className: isError ? "warning" : "note" });
}

async function send(act, page, value) {
  if (waiting) return false;
  const redoes = !["look", "accept"].includes(act);
  waiting = true;
  document.body.classList.toggle("waiting", redoes);
  if (redoes) say("Redoing the leaf…");
  try {
    const options = { method: "POST", headers: { "Content-Type": "application/json" } };
    const response = await fetch(location.pathname, { ...options, body: JSON.stringify({ act, page, value }) });
    const answer = await response.json();
    if (!response.ok) throw Object.assign(new Error(answer.error), { isAnswer: true });
    if (redoes) {
      const views = panels.map(({ view, line }) => [view.chosenScale, view.centre, line]);
      const done = act === "undo" ? `Undone: ${state.undo}` : `Done: ${answer.undo ?? "nothing changed"}`;
      kept.set("redone", { done, names: state.sides.map((side) => side.name), views, scroll: scrollY });
      location.assign(String(answer.leaf));
      return true;
    }
    state = answer;
    showState();
    waiting = false;
    return true;
  } catch (error) {
    waiting = false;
    document.body.classList.remove("waiting");
    if (state) showState();
    say(error.isAnswer ? `Not done: ${error.message}` : "There is no answer. Is unbleed review still running?", true);
    return false;
  }
}

const sideOf = (place) => state.sides[panels.indexOf(place.panel)];
const isOpen = (place) => !sideOf(place).accepted[place.index];
const chosenPlace = () => (lastPlace && lastPlace.panel.place === lastPlace.index ? lastPlace : null);

function showChosen() {
  const place = state && chosenPlace();
  byId("keep").disabled = !place;
  byId("accept").disabled = !(place && isOpen(place));
}

function showState() {
  state.sides.forEach((side, number) => {
    const form = (forms[number] ??= formOf(number));
    form.querySelector("legend").textContent = `Correct ${side.name}`;
    form.querySelector("[data-act=strength] input").value = side.strength;
    for (const name of ["cautious", "skip"]) form.elements[name].checked = side[name];
    form.querySelector("ul").replaceChildren(...side.entries.map(([entry, said]) => {
      const item = Object.assign(document.createElement("li"), { textContent: `${said} ` });
      const button = Object.assign(document.createElement("button"), { type: "button", textContent: "Remove" });
      button.addEventListener("click", () => send("remove", side.name, entry));
      item.append(button);
      return item;
    }));
    panels[number]?.all(".kept").forEach((box) => box.remove());
    for (const box of panels[number] ? side.boxes : []) drawBox(panels[number], box);
  });
  for (const place of places) {
    for (const element of [place.button, place.panel.all(".box")[place.index]]) element.classList.toggle("accepted", !isOpen(place));
  }
  byId("pages").replaceChildren(...state.pages.map((name) => new Option(name)));
  Object.assign(byId("undo"), { disabled: !state.undo, title: state.undo ?? "" });
  showChosen();
  showProgress();
}

// "Next flagged leaf" passes over the leaves whose flags are all settled.
function showProgress() {
  const total = Object.values(state.open).reduce((a, b) => a + b, 0);
  const here = state.open[leafNumber] ?? 0;
  const elsewhere = state.pages.length && total > here ? `, and ${total - here} on other leaves` : "";
  say(total ? `Flags to settle: ${here} here${elsewhere}.` : "No flag is left to settle.");
  if (!state.pages.length) return;
  const after = book.flagged.indexOf(leafNumber) + 1;
  const order = [...book.flagged.slice(after), ...book.flagged.slice(0, after)];
  linkTo("next-flagged", order.find((leaf) => leaf !== leafNumber && state.open[leaf]));
}

function drawBox(panel, [left, top, width, height]) {
  const box = Object.assign(document.createElement("div"), { className: "kept" });
  const across = 100 / panel.view.width, down = 100 / panel.view.height;
  box.style.cssText = `left: ${left * across}%; top: ${top * down}%; width: ${width * across}%; height: ${height * down}%`;
  return panel.one(".boxes").appendChild(box);
}

// While `button` is pressed, a drag draws a box and does nothing else.
function followDrawing(panel, button, done) {
  const { element, width, height } = panel.view;
  let corner = null, box = null, drawn = null;
  const arm = (armed) => {
    button.setAttribute("aria-pressed", armed);
    element.classList.toggle("drawing", armed);
    drawn?.remove();
    corner = box = null;
  };
  const at = (event) => {
    const picture = panel.one(".left img").getBoundingClientRect();
    const shares = [(event.clientX - picture.left) / picture.width, (event.clientY - picture.top) / picture.height];
    return [width, height].map((size, axis) => Math.round(size * clamp(shares[axis], 0, 1)));
  };
  button.addEventListener("click", () => {
    arm(!element.matches(".drawing"));
    panel.bringIntoView();
  });
  document.addEventListener("keydown", (event) => event.key === "Escape" && arm(false));
  element.addEventListener("pointerdown", (event) => {
    if (!element.matches(".drawing")) return;
    event.stopPropagation();
    element.setPointerCapture(event.pointerId);
    corner = at(event);
  }, { capture: true });
  element.addEventListener("pointermove", (event) => {
    if (!corner) return;
    const now = at(event);
    box = [...[0, 1].map((axis) => Math.min(now[axis], corner[axis])), ...[0, 1].map((axis) => Math.abs(now[axis] - corner[axis]))];
    drawn?.remove();
    drawn = drawBox(panel, box);
  });
  element.addEventListener("pointerup", () => {
    const finished = box?.[2] && box[3] && box;
    if (corner) arm(!finished);
    if (finished) done(finished);
  });
}

function formOf(number) {
  const form = byId("corrections").content.firstElementChild.cloneNode(true);
  const { name } = state.sides[number], panel = panels[number], other = state.sides[1 - number];
  const { draw, cautious, skip, part } = form.elements;
  for (const each of form.querySelectorAll("form")) {
    each.addEventListener("submit", (event) => {
      event.preventDefault();
      send(each.dataset.act, name, each.elements.value.value);
    });
  }
  for (const box of [cautious, skip]) box.addEventListener("change", () => send(box.name, name, box.checked ? "yes" : "no"));
  part.addEventListener("click", () => send("no_pair", name, other.name));
  part.hidden = !(other && state.pages.length);
  form.querySelector("[data-act=pair]").hidden = !state.pages.length;
  draw.hidden = !panel;
  if (panel) followDrawing(panel, draw, (box) => send("protect", name, box.join(" ")));
  if (panel) panel.one("input[type=range]").after(form);
  else document.querySelector(".panels").append(form);
  return form;
}

byId("undo").addEventListener("click", () => send("undo"));
byId("keep").addEventListener("click", () => send("protect", sideOf(lastPlace).name, lastPlace.box.join(" ")));
byId("accept").addEventListener("click", async () => {
  if (await send("accept", sideOf(lastPlace).name, lastPlace.box) && places.some(isOpen)) showNextPlace();
});
document.addEventListener("placechange", showChosen);
document.addEventListener("keydown", (event) => {
  const id = { a: "accept", k: "keep", u: "undo" }[event.key.toLowerCase()];
  if (id && !(event.ctrlKey || event.metaKey || event.altKey || event.repeat || isTyping(event))) byId(id).click();
});
addEventListener("pageshow", (event) => event.persisted && location.reload());  // it may be outdated

send("look").then((known) => {
  const { done, names, views, scroll } = kept.get("redone");
  kept.set("redone", {});
  if (!known) return;
  if (done) say(`${done}. ${byId("said").textContent}`);
  if (done && names.join() === state.sides.map((side) => side.name).join() && views.length === panels.length) {
    panels.forEach((panel, side) => {
      [panel.view.chosenScale, panel.view.centre, panel.line] = views[side];
      panel.view.draw();
    });
    scrollTo(0, scroll);
  } else {
    // The server then has the likeliest next leaf ready.
    const next = [byId("next-flagged"), byId("next")].slice(places.length ? 0 : 1).find((link) => link?.href);
    if (next) fetch(next.href, { method: "HEAD" }).catch(() => {});
  }
});

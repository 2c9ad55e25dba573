const filters = document.querySelector("form");
const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase().trim();
const cards = [...document.querySelectorAll(".leaf")].map((element) => {
  const texts = (selector) => folded([...element.querySelectorAll(selector)].map((part) => part.textContent).join("\n"));
  return { element, names: texts("h3, .name"), notes: texts(".warning, .corrections") };
});

function filter() {
  const { text, status, flagged, blank, due, scanned } = filters.elements;
  const wanted = folded(text.value);
  // Notes are full of figures, so a bare number is sought only among names and leaf numbers.
  const inNotes = /\p{L}/u.test(wanted);
  for (const { element, names, notes } of cards) {
    element.hidden = !(
      (names.includes(wanted) || (inNotes && notes.includes(wanted)))
      && (!status.value || element.dataset.status === status.value)
      && (!flagged.checked || element.dataset.flags !== "0")
      && (!blank.checked || element.dataset.blank !== "0")
      && (!due.checked || !("seen" in element.dataset))
    );
  }
  for (const group of document.querySelectorAll(".group")) {
    const count = group.querySelectorAll(".leaf:not([hidden])").length;
    group.querySelector(".count").textContent = count;
    group.hidden = !count;
  }
  const shown = cards.filter((card) => !card.element.hidden).length;
  filters.querySelector("output").textContent = shown < cards.length ? `Showing ${shown} of ${cards.length}` : "";
  document.getElementById("none").hidden = shown > 0;
  document.body.classList.toggle("as-scanned", scanned.checked);
}

filters.hidden = false;
filters.addEventListener("input", filter);
filters.addEventListener("submit", (event) => event.preventDefault());

// Coming back from a leaf finds the filters and the scroll as they were left.
const fields = [...filters.elements].filter((field) => field.name);
const valueOf = (field) => (field.type === "checkbox" ? "checked" : "value");
addEventListener("pagehide", () => {
  kept.set("overview", { values: Object.fromEntries(fields.map((field) => [field.name, field[valueOf(field)]])), scroll: scrollY });
});
addEventListener("pageshow", () => setTimeout(() => {  // just after the browser's own restoring
  const { values, scroll } = kept.get("overview");
  for (const field of values ? fields : []) field[valueOf(field)] = values[field.name];
  if (filters.elements.status.selectedIndex < 0) filters.elements.status.value = "";
  filter();
  if (values) scrollTo(0, scroll);
  const left = document.querySelector(".leaf:target:not([hidden])")?.getBoundingClientRect();
  if (left && (left.bottom < 0 || left.top > innerHeight)) document.querySelector(":target").scrollIntoView();
}));

"use strict";
const filters = document.querySelector("form");
const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase().trim();
const cards = [...document.querySelectorAll(".leaf")].map((element) => {
  const texts = (selector) => folded([...element.querySelectorAll(selector)].map((part) => part.textContent).join("\n"));
  return { element, names: texts("h3, .name"), notes: texts(".warning, .corrections") };
});

function filter() {
  const { text, status, flagged, scanned } = filters.elements;
  const wanted = folded(text.value);
  // Notes are full of figures, so a bare number is sought only among names and leaf numbers.
  const inNotes = /\p{L}/u.test(wanted);
  for (const { element, names, notes } of cards) {
    element.hidden = !(
      (names.includes(wanted) || (inNotes && notes.includes(wanted)))
      && (!status.value || element.dataset.status === status.value)
      && (!flagged.checked || element.dataset.flags !== "0")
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
addEventListener("pageshow", () => setTimeout(filter));  // going back restores the fields, just after

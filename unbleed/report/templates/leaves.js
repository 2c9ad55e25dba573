"use strict";
// A report doesn't hold its own number, which may change while it does not. It finds it by its name.
const book = window.unbleedBook ?? { reports: [] };
const lastPart = (address) => unescape(address.split("/").pop());  // as bytes: it need not be UTF-8
const ownLeaf = book.reports.find((report) => lastPart(report.file) === lastPart(location.pathname + location.search));

function linkTo(id, leaf) {
  const element = document.getElementById(id);
  const report = book.reports.find((each) => each.leaf === leaf);
  element.removeAttribute("href");
  if (report) Object.assign(element, { href: `./${report.file}`, title: `Leaf ${leaf}` });
  element.hidden = false;
}

if (ownLeaf) {
  const { leaf, warnings = [] } = ownLeaf;
  const { flagged = [] } = book;  // in the overview's order
  const rank = flagged.indexOf(leaf) + 1;
  linkTo("previous", leaf - 1);
  linkTo("next", leaf + 1);
  if (flagged.length) linkTo("next-flagged", flagged[rank]);
  if (rank) {
    const end = rank === flagged.length ? ", the last" : "";
    document.getElementById("flagged-number").textContent = `Flagged leaf ${rank} of ${flagged.length}${end}`;
  }
  document.getElementById("overview").hash = `leaf-${leaf}`;
  Object.assign(document.getElementById("leaf-number"), { textContent: `Leaf ${leaf} of ${book.leaves}`, hidden: false });
  document.title = `Leaf ${leaf}: ${document.title}`;
  addEventListener("DOMContentLoaded", () => {
    document.getElementById("leaf-keys")?.removeAttribute("hidden");
    // Doubts about its pairing come from the whole book, so they may be newer than the report.
    const said = [...document.querySelectorAll(".warning")].map((each) => each.textContent).join();
    for (const text of warnings.filter((each) => !said.includes(each)).reverse()) {
      const warning = Object.assign(document.createElement("p"), { className: "warning", textContent: text });
      document.querySelector("header").after(warning);
      document.querySelector("header .status")?.classList.replace("good", "doubtful");
    }
  });
}

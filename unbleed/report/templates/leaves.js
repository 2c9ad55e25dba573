"use strict";
// A report doesn't hold its own number, which may change while it does not. It finds it by its name.
{
  const book = window.unbleedBook ?? { reports: [] };
  const name = unescape(location.pathname.split("/").pop());  // as bytes: it need not be UTF-8
  const own = book.reports.findIndex((report) => unescape(report.file) === name);
  const link = (id, report) => {
    const element = document.getElementById(id);
    if (report) Object.assign(element, { href: `./${report.file}`, title: `Leaf ${report.leaf}` });
    element.hidden = false;
  };
  if (own >= 0) {
    const { leaf, warnings = [] } = book.reports[own];
    const flagged = book.reports.slice(own + 1).find((report) => report.flagged);
    link("previous", book.reports[own - 1]);
    link("next", book.reports[own + 1]);
    if (flagged) link("next-flagged", flagged);
    document.getElementById("overview").hash = `leaf-${leaf}`;
    Object.assign(document.getElementById("leaf-number"), { textContent: `Leaf ${leaf} of ${book.leaves}`, hidden: false });
    document.title = `Leaf ${leaf}: ${document.title}`;
    addEventListener("DOMContentLoaded", () => {
      document.getElementById("leaf-keys")?.removeAttribute("hidden");
      // Doubts about its pairing come from the whole book, so they may be newer than the report.
      const said = [...document.querySelectorAll(".warning")].map((each) => each.textContent).join();
      for (const text of warnings.filter((each) => !said.includes(each))) {
        const warning = Object.assign(document.createElement("p"), { className: "warning", textContent: text });
        document.querySelector("header").after(warning);
        document.querySelector("header .status")?.classList.replace("good", "doubtful");
      }
    });
  }
}

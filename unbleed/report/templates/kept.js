// What a tab remembers of a book from one of its pages to the next. A browser may refuse to.
const kept = {
  key: (name) => `unbleed ${new URL(document.documentElement.dataset.root ?? ".", document.baseURI)} ${name}`,
  get(name) {
    try { return JSON.parse(sessionStorage.getItem(this.key(name))) ?? {}; } catch { return {}; }
  },
  set(name, value) {
    try { sessionStorage.setItem(this.key(name), JSON.stringify(value)); } catch { /* it is only a comfort */ }
  },
};

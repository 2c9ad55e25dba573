// One side: its view, its layers and its flagged places.
class Panel {
  constructor(element) {
    this.element = element;
    this.view = new View(this.one(".viewer"), Number(element.dataset.width), Number(element.dataset.height));
    this.slider = this.one("input[type=range]");
    this.layers = this.all("[data-layer]");
    this.places = this.all("[data-box]");
    this.unchanged = this.alone;
    this.place = -1;
    this.showLayer(0);

    this.slider.addEventListener("input", () => { this.line = this.line; });
    this.layers.forEach((button, index) => button.addEventListener("click", () => this.chooseLayer(index)));
    this.places.forEach((button, index) => button.addEventListener("click", () => this.choosePlace(index)));
    for (const button of this.all("[data-do]")) button.addEventListener("click", () => this[button.dataset.do]());
    this.one(".places input")?.addEventListener("change", (event) => {
      this.one(".boxes").hidden = !event.target.checked;
    });
    followGestures(this);
  }

  one(selector) { return this.element.querySelector(selector); }
  all(selector) { return [...this.element.querySelectorAll(selector)]; }

  get alone() { return this.element.classList.contains("alone"); }
  get inSight() { return this.view.frame.bottom > 0 && this.view.frame.top < innerHeight; }
  get line() { return Number(this.slider.value); }
  set line(percent) {
    this.slider.value = percent;
    this.view.element.style.setProperty("--split", `${this.line}%`);
    this.one(".tag.before").hidden = this.line === 0;
    this.one(".tag.after").hidden = this.line === 100;
  }

  zoomIn() { this.view.zoomTo(this.view.scale * 2); }
  zoomOut() { this.view.zoomTo(this.view.scale / 2); }
  fit() { this.view.zoomTo(this.view.fitted); }
  actual() { this.view.zoomTo(this.view.actual); }
  flip() { if (!this.alone) this.line = this.line === 100 ? 0 : 100; }
  nextLayer() { this.chooseLayer((this.layer + 1) % this.layers.length); }
  nextPlace() { this.choosePlace((this.place + 1) % this.places.length); }

  showLayer(chosen) {
    this.layer = chosen;
    this.all(".right > *").forEach((picture, index) => { picture.hidden = index !== chosen; });
    this.all(".captions p").forEach((caption, index) => caption.classList.toggle("chosen", index === chosen));
    this.layers.forEach((button, index) => button.setAttribute("aria-pressed", index === chosen));
    this.one(".tag.after").textContent = this.layers[chosen].textContent;
    this.element.classList.toggle("alone", this.unchanged && chosen === 0);
    this.one("[data-do=flip]").disabled = this.alone;
    if (this.line === 100) this.line = 0;  // or the choice would not show
  }

  chooseLayer(chosen) {
    this.showLayer(chosen);
    this.one(".captions").scrollIntoView({ block: "nearest" });
  }

  choosePlace(chosen) {
    const button = this.places[chosen];
    this.place = chosen;
    this.places.forEach((other) => other.setAttribute("aria-current", other === button));
    this.all(".box").forEach((box, index) => box.classList.toggle("chosen", index === chosen));
    this.one(".tag.reason").textContent = `${chosen + 1}. ${button.querySelector(".reason").textContent}`;
    this.view.show(...button.dataset.box.split(" ").map(Number));
    this.view.element.scrollIntoView({ block: "nearest" });
    this.one(".tools").scrollIntoView({ block: "nearest" });
  }
}

const panels = [...document.querySelectorAll(".panel")].map((element) => new Panel(element));

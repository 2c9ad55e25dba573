const GAINS = [1, 4, 16];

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
    for (const button of this.all("[data-do]")) button.addEventListener("click", () => this[button.dataset.do]());
    this.one(".places input")?.addEventListener("change", (event) => {
      this.one(".boxes").hidden = !event.target.checked;
    });
    followGestures(this);
  }

  one(selector) { return this.element.querySelector(selector); }
  all(selector) { return [...this.element.querySelectorAll(selector)]; }

  get alone() { return this.element.classList.contains("alone"); }
  get shareInSight() {
    const { top, bottom, height } = this.view.frame;
    return Math.max(Math.min(bottom, innerHeight) - Math.max(top, 0), 0) / Math.min(height, innerHeight);
  }
  get line() { return Number(this.slider.value); }
  set line(percent) {
    this.slider.value = percent;
    this.view.element.style.setProperty("--split", `${this.line}%`);
    this.one(".tag.before").hidden = this.line === 0;
    this.one(".tag.after").hidden = this.line === 100;
  }

  zoomIn() { this.view.zoomTo(this.view.scale * 2); }
  zoomOut() { this.view.zoomTo(this.view.scale / 2); }
  fit() { this.view.fit(); }
  actual() { this.view.zoomTo(this.view.actual); }
  flip() {
    if (this.alone) return;
    if (this.line % 100) this.split = this.line;
    this.line = this.line === 100 ? 0 : this.line === 0 ? this.split ?? 50 : 100;
  }
  strengthen() { if (this.layer) this.gain = GAINS[(GAINS.indexOf(this.gain) + 1) % GAINS.length]; }
  nextLayer() { this.chooseLayer((this.layer + 1) % this.layers.length); }

  showLayer(chosen) {
    this.layer = chosen;
    this.all(".right > *").forEach((picture, index) => { picture.hidden = index !== chosen; });
    this.all(".captions p").forEach((caption, index) => caption.classList.toggle("chosen", index === chosen));
    this.layers.forEach((button, index) => button.setAttribute("aria-pressed", index === chosen));
    this.element.classList.toggle("alone", this.unchanged && chosen === 0);
    this.one("[data-do=flip]").disabled = this.alone;
    this.one("[data-do=strengthen]").disabled = chosen === 0;
    this.gain = this.gain;
    if (this.line === 100) this.line = 0;  // or the choice would not show
  }

  // By which a layer's darkness is multiplied. The result itself is always shown as it is.
  get gain() { return this.chosenGain ?? 1; }
  set gain(gain) {
    this.chosenGain = gain;
    const isStronger = this.layer > 0 && gain > 1;
    this.one(".right").style.setProperty("--filter", isStronger ? `invert(1) brightness(${gain}) invert(1)` : "none");
    this.one(".tag.after").textContent = this.layers[this.layer].textContent + (isStronger ? ` \u00d7${gain}` : "");
  }

  chooseLayer(chosen) {
    this.showLayer(chosen);
    this.layerName = this.layers[chosen].textContent;
    this.bringIntoView();
  }

  bringIntoView() {
    for (const part of [".captions", ".viewer", ".tools"]) this.one(part).scrollIntoView({ block: "nearest" });
  }

  markPlace(chosen) {
    this.place = chosen;
    this.places.forEach((button, index) => button.setAttribute("aria-current", index === chosen));
    this.all(".box").forEach((box, index) => box.classList.toggle("chosen", index === chosen));
    this.one(".tag.reason").textContent = chosen < 0 ? "" : `${chosen + 1}. ${this.places[chosen].querySelector(".reason").textContent}`;
    document.dispatchEvent(new Event("placechange"));
  }

  leavePlace() {
    this.view.onDraw = null;
    this.markPlace(-1);
  }

  choosePlace(chosen, box) {
    this.view.show(...box);
    const wasZoomed = this.view.zoomed;
    // Its caption must not stay over what is not flagged.
    this.view.onDraw = () => (this.view.shows(...box) && (this.view.zoomed || !wasZoomed)) || this.leavePlace();
    this.markPlace(chosen);
    this.bringIntoView();
  }
}

const panels = [...document.querySelectorAll(".panel")].map((element) => new Panel(element));

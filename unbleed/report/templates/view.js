const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// Where a picture lies in its viewer, and how large.
class View {
  constructor(element, width, height) {
    Object.assign(this, { element, width, height });
    this.chosenScale = null;  // CSS pixels to one of the picture's; null fits it to the viewer
    this.centre = [width / 2, height / 2];  // in the picture's pixels
    new ResizeObserver(() => this.draw()).observe(element);
    addEventListener("resize", () => this.draw());  // the browser's own zoom changes 1:1
  }

  get frame() { return this.element.getBoundingClientRect(); }
  get fitted() { return Math.min(this.frame.width / this.width, this.frame.height / this.height); }
  get actual() { return 1 / devicePixelRatio; }
  get scale() { return this.chosenScale ?? this.fitted; }
  get zoomed() { return this.scale > this.fitted * 1.001; }

  draw() {
    const { element, frame, scale } = this;
    const place = (axis, start, room, size) => {
      const reach = Math.min(room / scale, size) / 2;
      this.centre[axis] = clamp(this.centre[axis], reach, size - reach);
      // On whole pixels of the screen, or 1:1 would be resampled.
      const wanted = start + room / 2 - this.centre[axis] * scale;
      return Math.round(wanted * devicePixelRatio) / devicePixelRatio - start;
    };
    const sizes = {
      left: place(0, frame.left + scrollX, frame.width, this.width),
      top: place(1, frame.top + scrollY, frame.height, this.height),
      width: this.width * scale,
      height: this.height * scale,
    };
    for (const [name, size] of Object.entries(sizes)) element.style.setProperty(`--${name}`, `${size}px`);
    element.style.setProperty("--density", devicePixelRatio);
    element.classList.toggle("zoomed", this.zoomed);
    element.classList.toggle("blocky", scale === this.actual || scale >= 2 * this.actual);
    element.querySelector(".scale").textContent = `${Math.round((100 * scale) / this.actual)}%`;
    this.onDraw?.();
  }

  fit() {
    this.chosenScale = null;
    this.draw();
  }

  // Whether some of this box is in the frame.
  shows(left, top, width, height) {
    const reach = [this.frame.width, this.frame.height].map((room) => room / this.scale / 2);
    return Math.abs(left + width / 2 - this.centre[0]) < reach[0] + width / 2
      && Math.abs(top + height / 2 - this.centre[1]) < reach[1] + height / 2;
  }

  // The point at `x`, `y` in the window stays where it is; without one, the middle does.
  zoomTo(wanted, x, y) {
    const { frame, scale, fitted, actual } = this;
    const next = clamp(wanted, Math.min(fitted, actual), Math.max(8 * fitted, 16));
    if (x !== undefined) {
      const offsets = [x - frame.left - frame.width / 2, y - frame.top - frame.height / 2];
      this.centre = this.centre.map((at, axis) => at + offsets[axis] * (1 / scale - 1 / next));
    }
    this.chosenScale = next === fitted && wanted !== actual ? null : next;
    this.draw();
  }

  moveBy(across, down) {
    this.centre = [this.centre[0] - across / this.scale, this.centre[1] - down / this.scale];
    this.draw();
  }

  // With enough round the box to read it in its place.
  show(left, top, width, height) {
    const filling = Math.min(this.frame.width / width, this.frame.height / height);
    this.centre = [left + width / 2, top + height / 2];
    this.zoomTo(Math.max(this.fitted, Math.min(0.6 * filling, Math.max(3, 2 * this.fitted))));
  }
}

"use strict";
for (const panel of document.querySelectorAll(".panel")) {
  const viewer = panel.querySelector(".viewer");
  const slider = panel.querySelector("input");
  const layers = viewer.querySelectorAll(".right img");
  const layerButtons = panel.querySelectorAll("[data-layer]");
  const width = Number(panel.dataset.width);
  const height = Number(panel.dataset.height);
  const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
  const fitted = () => Math.min(viewer.clientWidth / width, viewer.clientHeight / height);
  // zoom is relative to the fitted size; left and top place the image in the viewer.
  let zoom = 1, left = 0, top = 0;

  function draw() {
    const scale = zoom * fitted();
    const place = (at, spare) => (spare >= 0 ? spare / 2 : clamp(at, spare, 0));
    left = place(left, viewer.clientWidth - width * scale);
    top = place(top, viewer.clientHeight - height * scale);
    const sizes = { left, top, width: width * scale, height: height * scale };
    for (const [name, size] of Object.entries(sizes)) viewer.style.setProperty(`--${name}`, `${size}px`);
    viewer.style.setProperty("--split", `${slider.value}%`);
    viewer.classList.toggle("zoomed", zoom > 1);
    viewer.classList.toggle("blocky", scale >= 2);
  }

  function zoomTo(wanted, x = viewer.clientWidth / 2, y = viewer.clientHeight / 2) {
    const next = clamp(wanted, Math.min(1, 1 / fitted()), Math.max(8, 16 / fitted()));
    left = x - ((x - left) * next) / zoom;
    top = y - ((y - top) * next) / zoom;
    zoom = next;
    draw();
  }

  function pointer(event) {
    const box = viewer.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  layerButtons.forEach((button, chosen) => button.addEventListener("click", () => {
    layers.forEach((layer, index) => { layer.hidden = index !== chosen; });
    layerButtons.forEach((other) => other.setAttribute("aria-pressed", other === button));
    viewer.querySelector(".tag.after").textContent = layers[chosen].alt;
    panel.querySelector(".layer-caption").textContent = layers[chosen].dataset.caption ?? "";
  }));
  for (const button of panel.querySelectorAll("[data-zoom]")) {
    button.addEventListener("click", () =>
      zoomTo({ in: zoom * 2, out: zoom / 2, fit: 1, actual: 1 / fitted() }[button.dataset.zoom]));
  }
  slider.addEventListener("input", draw);
  viewer.addEventListener("dblclick", (event) => zoomTo(zoom * 2, ...pointer(event)));
  viewer.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return;  // a plain wheel scrolls the page
    event.preventDefault();
    zoomTo(zoom * Math.exp(-clamp(event.deltaY, -50, 50) / 150), ...pointer(event));
  }, { passive: false });

  viewer.addEventListener("pointerdown", (down) => {
    if (down.button !== 0) return;
    const movesLine = zoom <= 1 || down.target.classList.contains("divider");
    const from = [down.clientX - left, down.clientY - top];
    viewer.setPointerCapture(down.pointerId);
    viewer.onpointermove = (move) => {
      if (movesLine) slider.value = (100 * pointer(move)[0]) / viewer.clientWidth;
      else [left, top] = [move.clientX - from[0], move.clientY - from[1]];
      draw();
    };
  });
  viewer.addEventListener("lostpointercapture", () => { viewer.onpointermove = null; });
  new ResizeObserver(draw).observe(viewer);
}

"use strict";
// Zoom, pan and search for the feeder's map. The page reads and prints without this script.
(() => {
  const byId = (id) => document.getElementById(id);
  const svg = byId("network"), find = byId("find"), readout = byId("readout");
  const places = JSON.parse(byId("places").textContent);
  // What can be searched for: the buses, and then the equipment, each with its bus.
  const known = [...places.names.map((name, bus) => [name, bus]), ...Object.entries(places.equipment)];
  const lowerNames = known.map(([name]) => name.toLowerCase());
  const fingers = new Map();
  const { width, height } = svg.viewBox.baseVal;
  const MOST_ZOOM = 400, MOST_NAMES = 150, REACH_PX = 18;
  const whole = { x: width / 2, y: height / 2, zoom: 1 };
  let view = whole, chosen = null, drag = null, beforePrint = null;

  const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
  const pixel = () => 1 / svg.getScreenCTM().a;
  const pointAt = (event) =>
    new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());

  function show({ x, y, zoom }) {
    zoom = clamp(zoom, 1, MOST_ZOOM);
    const w = width / zoom, h = height / zoom;
    view = zoom === 1 ? whole : { x: clamp(x, 0, width), y: clamp(y, 0, height), zoom };
    svg.setAttribute("viewBox", `${view.x - w / 2} ${view.y - h / 2} ${w} ${h}`);
    const shrink = beforePrint ? 1 : Math.max(pixel(), 1 / zoom);
    svg.style.setProperty("--shrink", shrink);
    svg.classList.toggle("zoomed", zoom > 1);
    nameNearBuses(w, h, shrink);
    clearOverprints(svg);
  }

  // Labels are placed for the whole map on a wide screen. Elsewhere, the lesser ones give way.
  function clearOverprints(map) {
    const texts = [...map.querySelectorAll(".labels text"), ...map.querySelectorAll("#near-names text")];
    const boxes = texts.map((text) => text.getBoundingClientRect());
    const frame = map.getBoundingClientRect(), taken = [];
    const pins = [...map.querySelectorAll(".pin")].map((pin) => pin.getBoundingClientRect());
    const meet = (a, b, slack) => a.left < b.right - slack && b.left < a.right - slack
      && a.top < b.bottom - slack && b.top < a.bottom - slack;
    texts.forEach((text, n) => {
      const box = boxes[n], isCut = box.left < frame.left - 2 || box.right > frame.right + 2;
      const isFree = !isCut && !taken.some((other) => meet(box, other, 1))
        && (text.matches(".strong") || !pins.some((pin) => meet(box, pin, 4)));
      if (isFree) taken.push(box);
      text.style.visibility = isFree ? "" : "hidden";
    });
  }

  // A large feeder's buses get their names once few enough of them are in view.
  function nameNearBuses(w, h, shrink) {
    const layer = byId("near-names");
    layer.replaceChildren();
    if (places.named) return;
    const seen = [...places.x.keys()].filter((bus) => places.x[bus] !== null
      && Math.abs(places.x[bus] - view.x) < w / 2 && Math.abs(places.y[bus] - view.y) < h / 2);
    if (seen.length > MOST_NAMES) return;
    const dots = document.createElementNS(svg.namespaceURI, "path");
    dots.setAttribute("d", seen.map((bus) => `M${places.x[bus]} ${places.y[bus]}h0`).join(""));
    dots.setAttribute("stroke-width", 4 * shrink);
    layer.append(dots);
    for (const bus of seen) {
      const text = document.createElementNS(svg.namespaceURI, "text");
      text.setAttribute("class", "halo");
      text.setAttribute("transform",
        `translate(${places.x[bus]} ${places.y[bus]}) scale(${shrink}) translate(5 -5)`);
      text.textContent = places.names[bus];
      layer.append(text);
    }
  }

  function zoomAbout(point, factor) {
    const zoom = clamp(view.zoom * factor, 1, MOST_ZOOM), kept = view.zoom / zoom;
    show({ x: point.x + (view.x - point.x) * kept, y: point.y + (view.y - point.y) * kept, zoom });
  }

  function describe(bus) {
    const range = ([low, high]) => [...new Set([low[bus], high[bus]])]
      .map((value) => (value / 1e4).toFixed(4)).join(" to ") + " pu";
    let words = "not energised";
    if (places.before[0][bus] !== null) {
      words = `${range(places.before)} today`;
      if (byId("show-after")) words += `, ${range(places.after)} with the plan`;
    }
    const absent = places.x[bus] === null ? " It is not on the map." : "";
    readout.textContent = `Bus ${places.names[bus]}: ${words}.${absent}`;
  }

  function choose(bus, travel) {
    const x = places.x[bus], y = places.y[bus];
    chosen = bus;
    describe(bus);
    byId("chosen").setAttribute("visibility", x === null ? "hidden" : "visible");
    if (x === null) return;
    byId("chosen").setAttribute("transform", `translate(${x} ${y})`);
    if (travel) show({ x, y, zoom: Math.max(view.zoom, Math.sqrt(places.x.length / 30)) });
  }

  function busNear(event) {
    const point = pointAt(event);
    let nearest = null, least = REACH_PX * pixel();
    places.x.forEach((x, bus) => {
      const away = x === null ? Infinity : Math.hypot(x - point.x, places.y[bus] - point.y);
      if (away < least) [nearest, least] = [bus, away];
    });
    return nearest;
  }

  // The exact name first, then those that start with the text, then those that hold it.
  function matches() {
    const text = find.value.trim().toLowerCase(), all = [...lowerNames.keys()];
    if (!text) return [];
    const exact = [text, text.split(".")[0]].map((name) => lowerNames.indexOf(name));
    return [...new Set([
      ...exact.filter((n) => n >= 0),
      ...all.filter((n) => lowerNames[n].endsWith(`.${text}`)),
      ...all.filter((n) => lowerNames[n].startsWith(text)),
      ...all.filter((n) => lowerNames[n].includes(text)),
    ])].map((n) => known[n]);
  }

  function goToMatch() {
    const [[name, bus] = []] = matches();
    if (bus !== undefined) {
      choose(bus, true);
      if (name !== places.names[bus]) readout.append(` ${name} is here.`);
    } else if (find.value.trim()) {
      readout.textContent = `No bus or equipment has “${find.value}” in its name.`;
    }
  }

  find.addEventListener("input", () => byId("found").replaceChildren(
    ...matches().slice(0, 12).map(([name]) => new Option("", name))));
  find.addEventListener("change", goToMatch);
  find.addEventListener("keydown", (event) => event.key === "Enter" && goToMatch());
  byId("zoom-in").addEventListener("click", () => zoomAbout(view, 2));
  byId("zoom-out").addEventListener("click", () => zoomAbout(view, 0.5));
  byId("zoom-fit").addEventListener("click", () => show(whole));

  svg.tabIndex = 0;
  svg.addEventListener("dblclick", (event) => zoomAbout(pointAt(event), event.shiftKey ? 0.5 : 2));
  // A reader who is scrolling down the page must not be caught by the map.
  svg.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && document.activeElement !== svg) return;
    event.preventDefault();
    zoomAbout(pointAt(event), event.deltaY < 0 ? 1.3 : 1 / 1.3);
  }, { passive: false });
  svg.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    const factor = { "+": 2, "=": 2, "-": 0.5 }[event.key], far = 80 / view.zoom;
    if (event.ctrlKey || event.metaKey || !(step || factor)) return;
    event.preventDefault();
    if (factor) zoomAbout(view, factor);
    else show({ x: view.x + far * step[0], y: view.y + far * step[1], zoom: view.zoom });
  });
  svg.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    drag = { x: event.clientX, y: event.clientY, view, moved: false };
    fingers.set(event.pointerId, event);
    if (event.isTrusted) svg.setPointerCapture(event.pointerId);
  });
  svg.addEventListener("pointermove", (event) => {
    if (fingers.size === 2 && fingers.has(event.pointerId)) {
      const apart = ([a, b]) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY) || 1;
      const before = apart([...fingers.values()]);
      const [a, b] = fingers.set(event.pointerId, event).values();
      const middle = { clientX: (a.clientX + b.clientX) / 2, clientY: (a.clientY + b.clientY) / 2 };
      zoomAbout(pointAt(middle), apart([a, b]) / before);
      drag = null;
      return;
    }
    if (fingers.has(event.pointerId)) fingers.set(event.pointerId, event);
    if (!drag) {
      const bus = busNear(event) ?? chosen;
      if (bus !== null) describe(bus);
      return;
    }
    const dx = event.clientX - drag.x, dy = event.clientY - drag.y;
    drag.moved ||= Math.hypot(dx, dy) > 3;
    show({ x: drag.view.x - dx * pixel(), y: drag.view.y - dy * pixel(), zoom: view.zoom });
  });
  svg.addEventListener("pointerup", (event) => {
    const bus = drag && !drag.moved ? busNear(event) : null;
    if (bus !== null) choose(bus, false);
  });
  for (const end of ["pointerup", "pointercancel"]) {
    svg.addEventListener(end, (event) => { drag = null; fingers.delete(event.pointerId); });
  }

  document.addEventListener("click", (event) => {
    const row = event.target.closest("[data-bus]"), link = event.target.closest("a");
    if (!row || (link ? link.hash !== "#map" : String(getSelection()))) return;
    const side = byId(`show-${row.dataset.side}`);
    if (side) side.checked = true;
    choose(Number(row.dataset.bus), true);
    // A new entry in the history, made before the page moves, so that Back returns to the row.
    event.preventDefault();
    history.pushState(null, "", "#map");
    byId("map").scrollIntoView();
  });
  addEventListener("beforeprint", () => { beforePrint = view; show(whole); });
  addEventListener("afterprint", () => { const was = beforePrint; beforePrint = null; show(was); });
  function fit() {
    show(view);
    document.querySelectorAll(".site > svg").forEach(clearOverprints);
  }
  addEventListener("resize", fit);

  for (const part of document.querySelectorAll(".scripted")) part.hidden = false;
  document.body.classList.add("live");
  fit();
})();

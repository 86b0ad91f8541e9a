// The controls, and the loop that asks the server and redraws.

const STEPS = 1000;
const MOST_ROWS = 2000;

async function ask(route, body) {
  const options = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(`page/${route}`, options).catch(() => {
    throw new Error("the server does not answer; start dynagp serve again");
  });
  if (!response.ok) throw new Error((await response.json()).error.message);
  return response;
}

function showWarnings(messages) {
  const texts = messages.map((message) => `Warning: ${message}.`);
  // Unchanged text is left alone, or a screen reader would say it again at every step.
  if (byId("warnings").textContent !== texts.join("")) {
    byId("warnings").replaceChildren(...texts.map((text) => html("p", {}, text)));
  }
}

function menuControl(id, name, labels, codes, changed) {
  const menu = html("select", { id }, ...labels.map((label, k) => html("option", { value: codes[k] }, label)));
  menu.addEventListener("change", () => changed(Number(menu.value)));
  const node = html("div", { class: "control" }, html("label", { for: id }, name), menu);
  return { node, show: (value) => (menu.selectedIndex = codes.indexOf(value)) };
}

// A slider over the input's range, and a box that takes any number.
function sliderControl(id, { name, low, high, is_log: isLog, is_whole: isWhole }, changed) {
  const [to, from] = isLog ? [Math.log, Math.exp] : [(value) => value, (value) => value];
  // One step of the keyboard must reach the next whole number.
  const countsWholes = isWhole && (!isLog || high - low <= 100);
  const ends = countsWholes ? { min: low, max: high } : { min: 0, max: STEPS };
  const slider = html("input", { id, type: "range", ...ends });
  const box = html("input", { type: "number", step: isWhole ? 1 : "any", "aria-label": `${name}, as a number` });
  slider.disabled = low === high;
  // Enough digits to tell neighbouring steps apart.
  const digits = isLog ? 4 : 4 + Math.max(0, Math.ceil(Math.log10(Math.max(-low, high) / (high - low || Infinity))));

  function show(value, source) {
    if (source !== slider) slider.value = countsWholes ? value : scaleOf([to(low), to(high)], [0, STEPS])(to(value));
    if (source !== box) box.value = value;
    slider.setAttribute("aria-valuetext", String(value));
  }

  slider.addEventListener("input", () => {
    const exact = countsWholes ? Number(slider.value) : from(scaleOf([0, STEPS], [to(low), to(high)])(slider.value));
    const value = isWhole ? Math.round(exact) : Number(exact.toPrecision(Math.min(digits + isLog, 17)));
    show(value, slider);
    changed(value);
  });
  box.addEventListener("change", () => {
    if (!Number.isFinite(box.valueAsNumber)) return;
    show(box.valueAsNumber, box);
    changed(box.valueAsNumber);
  });
  const label = html("label", { for: id }, name, isLog && !countsWholes ? html("small", {}, " (log scale)") : "");
  return { node: html("div", { class: "control" }, label, box, slider), show };
}

function stepControl(id, { name, labels }, changed) {
  const slider = html("input", { id, type: "range", min: 0, max: labels.length - 1 });
  const output = html("output", { for: id });

  function show(position) {
    slider.value = position;
    output.textContent = labels[position];
    slider.setAttribute("aria-valuetext", labels[position]);
  }

  slider.addEventListener("input", () => {
    show(Number(slider.value));
    changed(Number(slider.value));
  });
  return { node: html("div", { class: "control" }, html("label", { for: id }, name), output, slider), show };
}

async function start() {
  const { title, runs, inputs, picture } = await (await ask("description")).json();
  const view = (picture.kind === "curve" ? curvePicture : mapPicture)(picture, byId("picture"));
  const main = document.querySelector("main");
  const state = { prediction: null, pins: [], measured: [], extent: [] };
  const input = inputs.map((each) => each.value);
  const chosen = picture.choices.map((each) => (each.is_time ? each.labels.length - 1 : 0));
  let [isBusy, isStale, shownPart, shownInput, measurement] = [false, false, null, null, null];

  const inWords = (x) =>
    inputs.map((each, j) => `${each.name} = ${each.levels ? each.levels[each.codes.indexOf(x[j])] : short(x[j])}`).join(", ");

  function redraw() {
    if (!state.prediction) return;
    const keys = view.draw(state).map(([mark, text]) => html("li", {}, svg("svg", { width: 24, height: 12 }, mark), text));
    byId("legend").replaceChildren(...keys);
    byId("nearest").textContent = `The nearest run has ${inWords(state.prediction.nearest_input)}.`;
    byId("unpin").hidden = !state.pins.length;
    if (byId("numbers").open) showNumbers();
  }

  function showNumbers() {
    const { mean, low, high } = state.prediction;
    const row = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
    const rows = mean.slice(0, MOST_ROWS).map((value, k) => row("td", [...view.placeOf(k), ...[value, low[k], high[k]].map((v) => short(v, 6))]));
    const more = mean.length > MOST_ROWS ? html("p", { class: "note" }, "The download has the others.") : "";
    const table = html("table", {}, row("th", [...view.headings, "mean", "95% low", "95% high"]), ...rows);
    byId("numbers").lastElementChild.replaceChildren(table, more);
  }

  function readMeasurement() {
    const note = byId("measurement-note");
    [state.measured, note.textContent] = [[], `A text file with the columns ${columnsFor(picture)}.`];
    if (measurement === null) return;
    try {
      const found = dotsOf(measurement, picture, picture.choices.map((each, k) => each.labels[chosen[k]]));
      [state.measured, note.textContent] = [found.dots, found.note];
    } catch (error) {
      note.textContent = error.message;
    }
  }

  // One request is under way at a time. What changes meanwhile is asked for next.
  async function update() {
    isStale = true;
    if (isBusy) return;
    isBusy = true;
    main.setAttribute("aria-busy", true);
    while (isStale) {
      isStale = false;
      const asked = { input: [...input], chosen: [...chosen] };
      try {
        if (shownPart !== String(asked.chosen)) {
          state.extent = await (await ask("extent", asked)).json();
          for (const pin of state.pins) pin.mean = (await (await ask("prediction", { ...asked, input: pin.input })).json()).mean;
          shownPart = String(asked.chosen);
          readMeasurement();
        }
        state.prediction = await (await ask("prediction", asked)).json();
        shownInput = asked.input;
        redraw();
        showWarnings(state.prediction.warnings);
      } catch (error) {
        showWarnings([`the picture is out of date: ${error.message}`]);
      }
    }
    isBusy = false;
    main.setAttribute("aria-busy", false);
  }

  const changing = (list, k) => (value) => {
    list[k] = value;
    update();
  };
  const controls = inputs.map((each, j) =>
    each.levels
      ? menuControl(`input-${j}`, each.name, each.levels, each.codes, changing(input, j))
      : sliderControl(`input-${j}`, each, changing(input, j)),
  );
  controls.forEach((control, j) => control.show(input[j]));
  byId("inputs").append(...controls.map((control) => control.node));
  picture.choices.forEach((each, k) => {
    const control = each.is_time
      ? stepControl(`choice-${k}`, each, changing(chosen, k))
      : menuControl(`choice-${k}`, each.name, each.labels, [...each.labels.keys()], changing(chosen, k));
    control.show(chosen[k]);
    if (each.labels.length > 1) byId("choices").append(control.node);
  });

  byId("pin").addEventListener("click", () => {
    // The oldest pin gives its colour to the newest.
    const colour = PIN_COLOURS[state.pins.length] ?? state.pins.shift().colour;
    state.pins.push({ input: shownInput, mean: state.prediction.mean, name: `pinned: ${inWords(shownInput)}`, colour });
    redraw();
  });
  byId("unpin").addEventListener("click", () => {
    state.pins = [];
    redraw();
    byId("pin").focus();
  });
  byId("go").addEventListener("click", () => {
    state.prediction.nearest_input.forEach((value, j) => controls[j].show((input[j] = value)));
    update();
  });
  byId("download").addEventListener("click", async () => {
    try {
      const href = URL.createObjectURL(await (await ask("table", { input })).blob());
      html("a", { href, download: "prediction.csv" }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60000);
    } catch (error) {
      showWarnings([error.message]);
    }
  });
  byId("measurement").addEventListener("change", async ({ target }) => {
    measurement = target.files.length ? await target.files[0].text() : null;
    readMeasurement();
    redraw();
  });
  byId("numbers").addEventListener("toggle", redraw);
  addEventListener("resize", redraw);
  document.title = byId("title").textContent = title;
  byId("about").textContent = `Predictions by an emulator of ${runs} runs.`;
  await update();
}

start().catch((error) => showWarnings([error.message]));

// A curve with its band, or a few outputs with their bars.

function curvePicture(picture, holder) {
  const { x, words, is_joined: isJoined } = picture;
  const margin = { left: 58, right: 14, top: 22, bottom: 40 };

  // Runs of positions with no gap in them.
  function stretches(values) {
    const found = [[]];
    values.forEach((value, k) => (value === null ? found.push([]) : found.at(-1).push(k)));
    return found.filter((stretch) => stretch.length);
  }

  function draw({ prediction, pins, measured, extent }) {
    const width = holder.clientWidth;
    const height = Math.max(200, Math.min(0.56 * width, 0.62 * innerHeight));
    const [first, last] = rangeOf(x);
    const xRange = isJoined ? [first, last] : [Math.min(...x) - 0.5, Math.max(...x) + 0.5];
    const others = [...pins.map((pin) => pin.mean), measured.map((dot) => dot.value), prediction.nearest];
    const yRange = rangeOf(extent, prediction.low, prediction.high, ...others);
    const across = scaleOf(xRange, [margin.left, width - margin.right]);
    const up = scaleOf(yRange, [height - margin.bottom, margin.top]);
    const at = (values, k, shift = 0) => `${(across(x[k]) + shift).toFixed(2)},${up(values[k]).toFixed(2)}`;
    const half = Math.min(16, (0.3 * (width - margin.left)) / x.length);

    function line(values) {
      const joined = (stretch) => `M${stretch.map((k) => at(values, k)).join("L")}`;
      const dashes = (stretch) => stretch.map((k) => `M${at(values, k, -half)}L${at(values, k, half)}`).join("");
      return stretches(values).map(isJoined ? joined : dashes).join("");
    }

    function band({ low, high }) {
      const around = (stretch) => [...stretch.map((k) => at(high, k)), ...stretch.map((k) => at(low, k)).reverse()];
      const bar = (k) => [at(high, k, -half), at(high, k, half), at(low, k, half), at(low, k, -half)];
      const shapes = isJoined ? stretches(low).map(around) : stretches(low).flat().map(bar);
      return shapes.map((corners) => `M${corners.join("L")}Z`).join("");
    }

    const room = Math.max(2, Math.floor(width / (words ? 110 : 90)));
    const xTicks = words
      ? x.map((value, k) => [value, words[k]]).filter((_, k) => k % Math.ceil(x.length / room) === 0)
      : ticksOf(xRange, room).map((value) => [value, short(value, 8)]);
    const label = (text, left, top, anchor) => svg("text", { x: left, y: top, "text-anchor": anchor }, text);
    const about = `${picture.quantity} against ${picture.axes[0]}, with its 95% band`;
    holder.replaceChildren(
      svg(
        "svg",
        { width, height, role: "img", "aria-label": about },
        ...ticksOf(yRange, Math.max(3, Math.round(height / 70))).flatMap((value) => [
          svg("line", { class: "grid", x1: margin.left, x2: width - margin.right, y1: up(value), y2: up(value) }),
          filled(label(short(value, 8), margin.left - 8, up(value), "end"), { class: "y-tick", dy: 4 }, []),
        ]),
        ...xTicks.map(([value, text]) => label(text, across(value), height - margin.bottom + 17, "middle")),
        label(picture.axes[0], (margin.left + width) / 2, height - 4, "middle"),
        label(picture.quantity, 0, 11, "start"),
        svg("path", { class: "band", d: band(prediction) }),
        svg("path", { class: "nearest", d: line(prediction.nearest) }),
        ...pins.map((pin) => svg("path", { class: "pinned", stroke: pin.colour, d: line(pin.mean) })),
        svg("path", { class: "mean", d: line(prediction.mean) }),
        ...measured
          .filter((dot) => xRange[0] <= dot.x && dot.x <= xRange[1])
          .map((dot) => svg("circle", { class: "measured", cx: across(dot.x), cy: up(dot.value), r: 2.5 })),
      ),
    );
    const stroke = (attributes) => svg("path", { d: "M0,6H24", ...attributes });
    return [
      [stroke({ class: "mean" }), "prediction"],
      [svg("rect", { class: "band", width: 24, height: 12 }), "95% band"],
      [stroke({ class: "nearest" }), "at the nearest run"],
      ...pins.map((pin) => [stroke({ class: "pinned", stroke: pin.colour }), pin.name]),
      ...(measured.length ? [[svg("circle", { class: "measured", cx: 12, cy: 6, r: 3 }), "measured"]] : []),
    ];
  }

  return { draw, headings: picture.axes, placeOf: (k) => [words ? words[k] : short(x[k], 8)] };
}

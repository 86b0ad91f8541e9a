// A field on a grid, on a mesh or at scattered points. Which values each pixel shows is worked out once.

const SIDE = 480;
// Colours at even steps: for the field, for a width, and for a difference.
const SHADES = {
  field: [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]],
  width: [[252, 253, 191], [252, 137, 97], [183, 55, 121], [81, 18, 124], [0, 0, 4]],
  signed: [[33, 102, 172], [146, 197, 222], [247, 247, 247], [244, 165, 130], [178, 24, 43]],
};

// 256 colours, as RGBA.
function paletteOf(stops) {
  return Uint8ClampedArray.from({ length: 1024 }, (_, k) => {
    const place = ((k >> 2) / 255) * (stops.length - 1);
    const below = Math.min(Math.floor(place), stops.length - 2);
    const [from, to] = [stops[below][k % 4], stops[below + 1][k % 4]];
    return k % 4 === 3 ? 255 : from + (place - below) * (to - from);
  });
}

// For each pixel, three positions among the values and their weights. A position of -1 leaves it blank.
function rasterOf(picture) {
  const { x, y, kind } = picture;
  const spare = (list) => (kind === "grid" ? 0.5 / Math.max(list.length - 1, 1) : kind === "points" ? 0.03 : 0);
  const [xRange, yRange] = [x, y].map((list) => {
    const [low, high] = rangeOf(list);
    return [low - spare(list) * (high - low), high + spare(list) * (high - low)];
  });
  // A long, thin shape is stretched, or nothing would be seen of it.
  const shape = (yRange[1] - yRange[0]) / (xRange[1] - xRange[0]);
  const [width, height] = [SIDE, Math.round(SIDE * Math.min(Math.max(shape, 0.25), 1.2))];
  const [across, down] = [scaleOf(xRange, [0, width]), scaleOf(yRange, [height, 0])];
  const [left, top] = [x.map(across), y.map(down)];
  const places = new Int32Array(3 * width * height).fill(-1);
  const weights = new Float32Array(3 * width * height);

  function set(column, row, positions, shares = [1, 0, 0]) {
    places.set(positions.length === 3 ? positions : [positions[0], positions[0], positions[0]], 3 * (row * width + column));
    weights.set(shares, 3 * (row * width + column));
  }

  // Calls `visit` for each pixel in the box around some points.
  function within(columns, rows, visit) {
    const [lastColumn, lastRow] = [Math.min(width - 1, Math.max(...columns)), Math.min(height - 1, Math.max(...rows))];
    for (let row = Math.max(0, Math.floor(Math.min(...rows))); row <= lastRow; row++) {
      for (let column = Math.max(0, Math.floor(Math.min(...columns))); column <= lastColumn; column++) visit(column, row);
    }
  }

  if (kind === "grid") {
    const nearest = (centres, length) =>
      Array.from({ length }, (_, pixel) => {
        const gap = (k) => Math.abs(centres[k] - pixel - 0.5);
        return centres.reduce((best, _, k) => (gap(k) < gap(best) ? k : best), 0);
      });
    const [columns, rows] = [nearest(left, width), nearest(top, height)];
    within([0, width], [0, height], (column, row) => set(column, row, [rows[row] * x.length + columns[column]]));
  } else if (kind === "points") {
    const radius = Math.min(10, Math.max(1, (0.45 * Math.sqrt(width * height)) / Math.sqrt(x.length)));
    for (const k of picture.order) {
      within([left[k] - radius, left[k] + radius], [top[k] - radius, top[k] + radius], (column, row) => {
        if (Math.hypot(column + 0.5 - left[k], row + 0.5 - top[k]) <= radius) set(column, row, [k]);
      });
    }
  } else {
    for (let t = 0; t < picture.triangles.length / 3; t++) {
      const corners = picture.triangles.slice(3 * t, 3 * t + 3);
      const [[ax, bx, cx], [ay, by, cy]] = [left, top].map((list) => corners.map((k) => list[k]));
      const area = (bx - ax) * (cy - ay) - (cx - ax) * (by - ay);
      within([ax, bx, cx], [ay, by, cy], (column, row) => {
        const [dx, dy] = [column + 0.5 - ax, row + 0.5 - ay];
        const [b, c] = [(dx * (cy - ay) - (cx - ax) * dy) / area, ((bx - ax) * dy - dx * (by - ay)) / area];
        if (!(b >= -1e-6 && c >= -1e-6 && b + c <= 1 + 1e-6)) return;
        if (picture.cells) set(column, row, [picture.cells[t]]);
        else set(column, row, corners, [1 - b - c, b, c]);
      });
    }
  }
  return { width, height, across, down, places, weights };
}

function mapPicture(picture, holder) {
  const { width, height, across, down, places, weights } = rasterOf(picture);

  function panel(id, stops) {
    const palette = paletteOf(stops);
    const canvas = html("canvas", { id, class: "field", width, height, role: "img" });
    const bar = html("canvas", { class: "bar", width: 256, height: 1, "aria-hidden": true });
    bar.getContext("2d").putImageData(new ImageData(palette, 256, 1), 0, 0);
    const [caption, ends] = [html("figcaption"), html("div", { class: "ends" })];
    const [context, colours] = [canvas.getContext("2d"), new Uint32Array(palette.buffer)];
    const image = context.createImageData(width, height);
    const pixels = new Uint32Array(image.data.buffer);

    function paint(title, listed, range, dots = []) {
      const values = Float64Array.from(listed, (value) => value ?? NaN);
      const scale = scaleOf(range, [0, 255]);
      const shade = (value) => Math.min(255, Math.max(0, Math.round(scale(value))));
      for (let pixel = 0, k = 0; pixel < pixels.length; pixel++, k += 3) {
        const value =
          places[k] < 0
            ? NaN
            : weights[k] * values[places[k]] + weights[k + 1] * values[places[k + 1]] + weights[k + 2] * values[places[k + 2]];
        pixels[pixel] = Number.isNaN(value) ? 0 : colours[shade(value)];
      }
      context.putImageData(image, 0, 0);
      for (const dot of dots) {
        context.fillStyle = `rgb(${palette.slice(4 * shade(dot.value), 4 * shade(dot.value) + 3).join(",")})`;
        context.strokeStyle = "#fff";
        context.lineWidth = 2;
        context.beginPath();
        context.arc(across(dot.x), down(dot.y), 7, 0, 2 * Math.PI);
        context.fill();
        context.stroke();
      }
      caption.textContent = title;
      canvas.setAttribute("aria-label", `${title}, from ${short(range[0])} to ${short(range[1])}`);
      ends.replaceChildren(...range.map((end) => html("span", {}, short(end))));
    }

    return { paint, figure: html("figure", {}, caption, canvas, bar, ends) };
  }

  const [field, band] = [panel("mean", SHADES.field), panel("band", SHADES.width)];
  const [nearest, change] = [panel("at-nearest", SHADES.field), panel("change", SHADES.signed)];
  const extents = [picture.x, picture.y].map((list) => rangeOf(list).map((end) => short(end)).join(" to "));
  const sides = picture.axes[1]
    ? `Across: ${picture.axes[0]}, ${extents[0]}. Up: ${picture.axes[1]}, ${extents[1]}.`
    : `${picture.axes[0]}.`;
  const figures = [field, band, nearest, change].map((each) => each.figure);
  holder.append(html("div", { class: "maps" }, ...figures, html("p", { class: "note" }, sides)));

  function draw({ prediction, pins, measured, extent }) {
    const { mean, low, high } = prediction;
    const less = (one, other, factor = 1) => one.map((v, k) => (v === null ? null : factor * (v - other[k])));
    const range = rangeOf(extent, mean, prediction.nearest, measured.map((dot) => dot.value));
    const [halves, pin] = [less(high, low, 0.5), pins.at(-1)];
    const difference = less(mean, pin ? pin.mean : prediction.nearest);
    const reach = Math.max(...rangeOf(difference).map(Math.abs));
    field.paint(`${picture.quantity}, predicted`, mean, range, measured);
    band.paint("± for the 95% band", halves, rangeOf([0], halves));
    nearest.paint(pin ? pin.name : "at the nearest run", pin ? pin.mean : prediction.nearest, range);
    change.paint(`predicted less ${pin ? "pinned" : "nearest run"}`, difference, [-reach, reach]);
    return [];
  }

  function placeOf(k) {
    const { x, y, kind } = picture;
    if (kind === "grid") return [x[k % x.length], y[Math.floor(k / x.length)]].map((value) => short(value, 8));
    return [String(k + 1)];
  }

  return { draw, placeOf, headings: picture.kind === "grid" ? picture.axes : ["place"] };
}

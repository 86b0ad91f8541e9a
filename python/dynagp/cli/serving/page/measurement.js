// A measurement from a text file. It is read in the browser, and is not sent anywhere.

// Rows of cells. Where the columns are not parted by commas, a comma is a decimal mark.
function cellsOf(text) {
  const lines = text.split(/\r\n?|\n/).map((line) => line.trim()).filter((line) => line && !/^[#%!]/.test(line));
  const last = lines.at(-1) ?? "";
  const mark = [/;/, /\t/, /^[^ ,]*(?: *,[^,]*)+$/].findIndex((pattern) => pattern.test(last));
  const split = (line) => line.split([";", "\t", ","][mark] ?? /\s+/);
  return lines.map((line) => split(line).map((cell) => cell.trim().replace(/^"|"$/g, "")));
}

const numberOf = (cell) => (cell === "" || cell === undefined ? NaN : Number(cell.replace(",", ".").replace(/d/i, "e")));

// Dots {x, y, value} for a picture. `choices` are the labels that the menus show, by which a column is found.
function dotsOf(text, picture, choices) {
  const [header, ...others] = cellsOf(text);
  if (!header) throw new Error("The file holds no values.");
  const hasHeader = Number.isNaN(numberOf(header.at(-1))) && others.length > 0;
  let rows = hasHeader ? others : [header, ...others];
  const isCurve = picture.kind === "curve";
  if (isCurve && rows.length === 1 && rows[0].length === picture.x.length) {
    const isNamed = hasHeader && header.every((name) => picture.words?.includes(name));
    rows = rows[0].map((cell, k) => (isNamed ? [header[k], cell] : [cell]));
  }
  const first = isCurve ? 1 : 2;
  const named = hasHeader ? header.findIndex((name, k) => k >= first && choices.includes(name)) : -1;
  const column = named >= 0 ? named : first;
  let dots = [];
  if (isCurve && rows.every((row) => row.length === 1)) {
    if (rows.length !== picture.x.length) {
      throw new Error(`The file has ${rows.length} values, and the curve ${picture.x.length}; add a column of times.`);
    }
    dots = rows.map((row, k) => ({ x: picture.x[k], value: numberOf(row[0]) }));
  } else {
    const placeOf = (cell) => (isCurve && picture.words ? picture.x[picture.words.indexOf(cell)] : numberOf(cell));
    dots = rows.map((row) => ({ x: placeOf(row[0]), y: isCurve ? 0 : numberOf(row[1]), value: numberOf(row[column]) }));
  }
  dots = dots.filter((dot) => Number.isFinite(dot.x + (dot.y ?? 0) + dot.value));
  if (!dots.length) throw new Error(`No value was found; give the columns ${columnsFor(picture)}.`);
  const [low, high] = rangeOf(picture.x);
  const outside = isCurve ? dots.filter((dot) => dot.x < low || dot.x > high).length : 0;
  const note =
    `${dots.length} value${dots.length > 1 ? "s" : ""}` +
    (rows[0].length > first + 1 ? `, from column ${hasHeader ? header[column] : column + 1}` : "") +
    (outside ? `; ${outside} lie outside the picture.` : ".");
  return { dots, note };
}

const columnsFor = (picture) => `${picture.axes.filter(Boolean).join(", ")} and value`;

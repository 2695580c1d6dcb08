// For each type of control: from its text to a value of the job, and back.

const NUMBER = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;
const MOVED = /^(\d*\.?\d+)?\s*\*?\s*([\p{L}_][\p{L}\p{N}_]*(?:\[[^\]]*\])?)$/u;
const NAMED = /^[^=<>!([;]+(\[[^\]]*\])?\s*=(?!=)/;
// Signs that do not stand within subscripts.
const [GAP, COMMA, PLUS] = [/[\s,]+(?![^[]*\])/, /,(?![^[]*\])/, /\+(?![^[]*\])/];
// In a list of constants, it stands for one that comes from a file.
export const TABLE = "table";
const MADE = /^(?:`((?:[^`]|``)+)`\s*|([^=]+))=\s*(.+)$/;

// What is no number is sent as typed, and the service says what is wrong with it.
export const numeric = (text) => (NUMBER.test(text) && Number.isFinite(+text) ? +text : text);
const pieces = (text, sign) => text.split(sign).map((piece) => piece.trim());
const filled = (text) => pieces(text, /[;\n]/).filter(Boolean);
const joined = (sign) => (value) => [value].flat().join(sign);

function distinct(pairs) {
  const twice = pairs.find(([name], i) => pairs.findIndex(([other]) => other === name) < i);
  if (twice) throw new Error(`${twice[0]} is given twice.`);
  return pairs;
}

function assignments(text) {
  const pairs = distinct(filled(text).map((line) => pieces(line, /=(.*)/)));
  return Object.fromEntries(pairs.map(([name, value]) => [name, numeric(value ?? "")]));
}

// One on a line. A name or a formula may hold any sign, within backquotes or quotes.
function columns(text) {
  const lines = pieces(text, "\n").filter(Boolean);
  const pairs = lines.map((line) => {
    const [, quoted, plain, formula] = MADE.exec(line) ?? [];
    if (!formula) throw new Error(`Write "${line}" as a name, = and a formula.`);
    return [quoted?.replaceAll("``", "`") ?? plain.trim(), numeric(formula)];
  });
  return Object.fromEntries(distinct(pairs));
}

const columnLine = ([name, formula]) =>
  `${/[=`]/.test(name) ? `\`${name.replaceAll("`", "``")}\`` : name} = ${formula}`;

// "S -> I" is { S: -1, I: 1 }. A change that is an expression is written "X += a; Y += b".
function reaction(text) {
  if (text.includes("+=")) return assignments(text.replaceAll("+=", "="));
  const [sides, change] = [pieces(text, /->|→/), new Map()];
  if (sides.length !== 2) throw new Error("Write it with one arrow, as S -> I, -> S or I ->.");
  sides.forEach((side, i) => {
    for (const part of ["", "0", "∅"].includes(side) ? [] : pieces(side, PLUS)) {
      const [, count = 1, state] = MOVED.exec(part) ?? [];
      if (!state) throw new Error(`"${part}" should be a state, or a number and a state, as 2 X.`);
      change.set(state, (change.get(state) ?? 0) + (i ? 1 : -1) * count);
    }
  });
  return Object.fromEntries(change);
}

function arrow(change) {
  if (Object.values(change).some((by) => typeof by === "string"))
    return Object.entries(change).map(joined(" += ")).join("; ");
  const side = (sign) =>
    Object.entries(change)
      .filter(([, by]) => (sign < 0 ? by < 0 : by >= 0))
      .map(([state, by]) => (Math.abs(by) === 1 ? state : `${Math.abs(by)} ${state}`))
      .join(" + ");
  return `${side(-1)} -> ${side(1)}`.trim();
}

// One on a line, since a label may hold any sign but a comma.
function eachLine(text, parse) {
  const pairs = pieces(text, "\n")
    .filter(Boolean)
    .map((line) => pieces(line, /=(.*)/));
  const unfinished = pairs.find(([name, value]) => !name || !value);
  if (unfinished) throw new Error(`Write "${unfinished[0]}" as a name, = and its value.`);
  return Object.fromEntries(distinct(pairs).map(([name, value]) => [name, parse(value, name)]));
}

const asLines = (format) => (value) =>
  Object.entries(value)
    .map(([name, one]) => `${name} = ${format(one)}`)
    .join("\n");

// With a comma it is a list of labels; without, a count or another index.
function index(text) {
  if (!text.includes(",")) return numeric(text);
  const labels = pieces(text.replace(/^\[(.*)\]$/, "$1"), ",").filter(Boolean);
  const bare = labels.map((label) => label.replace(/^"(.*)"$/, "$1"));
  return bare.map((label) => (String(numeric(label)) === label ? numeric(label) : label));
}

const indexText = (value) =>
  joined(", ")(value) + (Array.isArray(value) && value.length === 1 ? "," : "");

function constant(text, name) {
  if (!text.includes("[")) return COMMA.test(text) ? constant(`[${text}]`, name) : numeric(text);
  const quoted = text.replace(/[^[\],\s][^[\],]*/g, (one) => JSON.stringify(numeric(one.trim())));
  try {
    return JSON.parse(quoted);
  } catch {
    throw new Error(`Write ${name} as [1, 2], or by rows as [[1, 2], [3, 4]].`);
  }
}

function constantText(value) {
  if (Array.isArray(value)) return `[${value.map(constantText).join(", ")}]`;
  return typeof value === "object" ? TABLE : String(value);
}

const listed = (sign) => (value) => Object.entries(value).map(joined(" = ")).join(sign);
const one = (text) => [["", text]];
const each = (text) => filled(text).map((formula) => ["", formula]);
const named = (text) => filled(text).map((line) => pieces(line, /=(.*)/));
const isMap = (value) => typeof value === "object" && !Array.isArray(value);
const oneOrList = (text) => (text.includes(";") ? filled(text).map(numeric) : numeric(text));
const oneOrListText = (value) =>
  joined("; ")(value) + (value.length === 1 && Array.isArray(value) ? ";" : "");

// A third entry gives the formulas in the text, each after its name if it has one.
export const TYPES = {
  text: [String, String],
  number: [numeric, String],
  formula: [numeric, String, one],
  expression: [String, String, one],
  names: [(text) => text.split(GAP).filter(Boolean), joined(", ")],
  groups: [
    (text) => filled(text).map((group) => pieces(group, COMMA)),
    (value) => value.map(joined(", ")).join("; "),
  ],
  texts: [filled, joined("; ")],
  numbers: [(text) => filled(text).map(numeric), joined("; ")],
  formulas: [(text) => pieces(text.replace(/;$/, ""), ";").map(numeric), joined("; "), each],
  oneOrList: [oneOrList, oneOrListText, each],
  noises: [
    (text) => (NAMED.test(text) ? assignments(text) : oneOrList(text)),
    (value) => (isMap(value) ? listed("; ") : oneOrListText)(value),
    (text) => (NAMED.test(text) ? named : each)(text),
  ],
  indices: [(text) => eachLine(text, index), asLines(indexText)],
  constants: [(text) => eachLine(text, constant), asLines(constantText)],
  assignments: [assignments, listed("; "), named],
  lines: [assignments, listed("\n"), named],
  columns: [columns, (value) => Object.entries(value).map(columnLine).join("\n")],
  reaction: [reaction, arrow],
};

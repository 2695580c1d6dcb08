// Names with subscripts, such as S[a] and E[child, 2].

const MOST_LISTED = 4;

export const baseOf = (name) => name.split("[")[0];
export const subscriptsOf = (name) =>
  /\[(.*)\]$/
    .exec(name)?.[1]
    .split(/,(?![^(]*\))/)
    .map((part) => part.trim()) ?? [];
const compact = (name) => name.replaceAll(" ", "");

function labelsOf(index, indices) {
  let given = index;
  for (const _ in indices)
    if (typeof given === "string" && Object.hasOwn(indices, given)) given = indices[given];
  if (Array.isArray(given)) return given.map(String);
  return Number.isInteger(given) && given <= 1000
    ? Array.from({ length: given }, (_, i) => `${i + 1}`)
    : [];
}

export const isGeneral = (name, indices) =>
  subscriptsOf(name).every((part) => Object.hasOwn(indices, part));

// beta[a], for beta[a + 1] and beta[child] too. What follows the indices is a label of `by`.
export function generalKey(name, indices) {
  const names = Object.keys(indices);
  const indexOf = (part) =>
    names.find((index) => labelsOf(index, indices).includes(part)) ??
    part.split(/[^\p{L}\p{N}_]+/u).find((word) => names.includes(word));
  const found = subscriptsOf(name).map(indexOf).filter(Boolean);
  return found.length ? `${baseOf(name)}[${found.join(", ")}]` : baseOf(name);
}

// Each of `names`, and after it those `keys` that differ from it only in their subscripts. A key
// that differs only in its spaces takes its place.
export function withLabelled(names, keys) {
  const found = names.flatMap((name) => {
    if (!subscriptsOf(name).length) return [name];
    const own = keys.filter((key) => subscriptsOf(key).length && baseOf(key) === baseOf(name));
    const isRespelt = !own.includes(name) && own.some((key) => compact(key) === compact(name));
    return isRespelt ? own : [name, ...own];
  });
  return [...new Set(found)];
}

// Maps cases[a] to its columns, if each label has one: cases[child], or else cases_child.
export function families(columns, states, indices) {
  const shapes = [...states.map(subscriptsOf), ...Object.keys(indices).map((index) => [index])];
  const [found, left] = [new Map(), new Map(columns.map((one) => [one.toLowerCase(), one]))];
  for (const shape of shapes.toSorted((a, b) => b.length - a.length)) {
    const axes = shape.map((index) => labelsOf(index, indices));
    const count = axes.reduce((product, labels) => product * labels.length, 1);
    if (!axes.length || !count || count > left.size) continue;
    const endings = axes
      .reduce((rows, labels) => rows.flatMap((row) => labels.map((one) => [...row, one])), [[]])
      .map((row) => [`[${row}]`, `_${row.join("_")}`].map((end) => end.toLowerCase()));
    for (const [lower, column] of [...left]) {
      const ending = endings[0].find((end) => lower.endsWith(end));
      const stem = ending && column.slice(0, -ending.length);
      const member = (ends) => ends.map((end) => stem.toLowerCase() + end).find((x) => left.has(x));
      const members = stem ? endings.map(member) : [undefined];
      if (members.includes(undefined)) continue;
      found.set(
        `${stem}[${shape.join(", ")}]`,
        members.map((one) => left.get(one)),
      );
      for (const one of members) left.delete(one);
    }
  }
  return found;
}

// A run of labels is given by its ends.
export const condensed = (names) =>
  [...new Set(names.map(baseOf))]
    .map((base) => names.filter((name) => baseOf(name) === base))
    .map((run) =>
      run.length > MOST_LISTED ? `${run[0]} … ${run.at(-1)} (${run.length})` : run.join(", "),
    )
    .join(", ");

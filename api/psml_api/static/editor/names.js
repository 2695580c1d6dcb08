// What each name in a job's formulas is. One that is nothing else is a parameter.

import { baseOf, generalKey, subscriptsOf } from "./subscripts.js";

// A number, so that the e of 1e-3 is no name; or a name and its subscripts, with the bracket that
// makes it a function or the sign that makes it an argument's.
const TOKEN = /[\d.]+(?:e[-+]?\d+)?|([\p{L}_][\p{L}\p{N}_]*(?:\[[^\]]*\]?)?)(\s*(?:\(|=(?!=)))?/giu;
const WORDS = ["t", "pi", "expected", "stationary"];

export const alike = (a, b) => a?.toLowerCase() === b?.toLowerCase();

// In every text within `part`.
function namesIn(part) {
  if (typeof part === "string") {
    return [...part.matchAll(TOKEN)].filter((m) => m[1] && !m[2]).map((m) => m[1]);
  }
  return Object.values(typeof part === "object" ? (part ?? {}) : {}).flatMap(namesIn);
}

// `model` is written out, with the job's indices and constants, and `job` has the rest.
// `columns` may be read as inputs.
export function sortNames(model, job, columns) {
  const { states, parameters: declared = [], covariates: inputs = [] } = model;
  const { reactions, drift, diffusion, covariance, next } = model;
  const { indices = {}, constants } = model;
  // However its subscripts are written, a name is known by one key: the declared one, if any.
  const keys = new Map([...inputs, ...declared].map((key) => [baseOf(key), key]).reverse());
  const keyOf = (name) => {
    const general = generalKey(name, indices);
    if (general === baseOf(name) && columns.includes(name)) return name; // A pivot's column.
    const known = keys.get(baseOf(name));
    if (known && subscriptsOf(known).length === subscriptsOf(general).length) return known;
    keys.set(baseOf(name), known ?? general);
    return general;
  };
  const keysIn = (part) => namesIn(part).map(keyOf);
  const inEquations = keysIn([reactions, drift, diffusion, covariance, next]);
  const inModel = [...inEquations, ...keysIn(model.define)];
  const inJob = keysIn([
    job.define,
    Object.values(job.observe ?? {}).map(({ error, increment, ...formulas }) => formulas),
    job.initial,
    job.history,
    [job.data?.nonmem?.bioavailability, job.data?.nonmem?.lag],
    (job.events ?? []).map(({ when, ...formulas }) => formulas),
  ]);
  const others = { ...model.define, ...job.define, ...constants };
  const taken = new Set([...states, ...Object.keys({ ...others, ...indices })].map(baseOf));
  const given = new Set(Object.keys(job.parameters ?? {}).map(baseOf));
  const isGiven = (name) => given.has(baseOf(name));
  const isFree = (name) => !taken.has(baseOf(name));
  const shapeOf = (name) => `${baseOf(name)}[${subscriptsOf(name).length}]`;
  const isColumn = (name) =>
    !isGiven(name) && columns.some((column) => alike(shapeOf(column), shapeOf(name)));
  const isNew = (name) => isFree(name) && (isGiven(name) || !WORDS.includes(name));
  // A slip in a derived quantity is a slip: nothing could estimate it.
  const met = new Set([...inModel, ...inJob].map(baseOf));
  const derivedFrom = keysIn(job.derived).filter((name) => isGiven(name) && !met.has(baseOf(name)));
  const used = [...inModel, ...inJob, ...derivedFrom];
  const isUsed = (name) => used.includes(keyOf(name));
  const kept = declared.filter((name) => isFree(name) && isUsed(name));
  const undeclared = inModel.filter(
    (name) => isNew(name) && ![...declared, ...inputs].includes(name),
  );
  const covariates = [
    ...inputs.filter((name) => isFree(name) && isUsed(name)),
    ...undeclared.filter((name) => isColumn(name) && inEquations.includes(name)),
  ];
  const ofModel = [...kept, ...undeclared.filter((name) => !isColumn(name))];
  const ofJob = [...covariates, ...used].filter((name) => isNew(name) && !isColumn(name));
  const distinct = (names) => [...new Set(names)];
  return {
    ofModel: distinct(ofModel),
    covariates: distinct(covariates),
    parameters: distinct([...ofModel, ...ofJob]),
    read: distinct(used.filter((name) => isNew(name) && isColumn(name) && !kept.includes(name))),
  };
}

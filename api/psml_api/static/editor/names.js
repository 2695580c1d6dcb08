// What each name in a job's formulas is. One that is nothing else is a parameter.

// A number, so that the e of 1e-3 is no name; or a name, with the bracket that makes it a function
// or the sign that makes it an argument's.
const TOKEN = /[\d.]+(?:e[-+]?\d+)?|([\p{L}_][\p{L}\p{N}_]*)(\s*(?:\(|=(?!=)))?/giu;
const WORDS = ["t", "pi", "expected", "stationary"];

export const alike = (a, b) => a?.toLowerCase() === b?.toLowerCase();

// In every text within `part`.
function namesIn(part) {
  if (typeof part === "string") {
    return [...part.matchAll(TOKEN)].filter((m) => m[1] && !m[2]).map((m) => m[1]);
  }
  return Object.values(typeof part === "object" ? (part ?? {}) : {}).flatMap(namesIn);
}

// `model` is written out, and `job` has the rest. `columns` may be read as inputs.
export function sortNames(model, job, columns) {
  const { states, parameters: declared = [], covariates: inputs = [] } = model;
  const { reactions, drift, diffusion, covariance, next } = model;
  const inEquations = namesIn([reactions, drift, diffusion, covariance, next]);
  const inModel = [...inEquations, ...namesIn(model.define)];
  const inJob = namesIn([
    job.define,
    Object.values(job.observe ?? {}).map(({ error, increment, ...formulas }) => formulas),
    job.initial,
    job.history,
    [job.data?.nonmem?.bioavailability, job.data?.nonmem?.lag],
    (job.events ?? []).map(({ when, ...formulas }) => formulas),
  ]);
  const defined = Object.keys({ ...model.define, ...job.define });
  const isGiven = (name) => Object.hasOwn(job.parameters ?? {}, name);
  const isFree = (name) => ![...states, ...defined].includes(name);
  const isColumn = (name) => !isGiven(name) && columns.some((column) => alike(column, name));
  const isNew = (name) => isFree(name) && (isGiven(name) || !WORDS.includes(name));
  // A slip in a derived quantity is a slip: nothing could estimate it.
  const used = [...inModel, ...inJob, ...namesIn(job.derived).filter(isGiven)];
  const kept = declared.filter((name) => isFree(name) && used.includes(name));
  const undeclared = inModel.filter(
    (name) => isNew(name) && ![...declared, ...inputs].includes(name),
  );
  const covariates = [
    ...inputs.filter((name) => isFree(name) && used.includes(name)),
    ...undeclared.filter((name) => isColumn(name) && inEquations.includes(name)),
  ];
  const ofModel = [...kept, ...undeclared.filter((name) => !isColumn(name))];
  const others = [...covariates, ...used].filter((name) => isNew(name) && !isColumn(name));
  const distinct = (names) => [...new Set(names)];
  return {
    ofModel: distinct(ofModel),
    covariates: distinct(covariates),
    parameters: distinct([...ofModel, ...others]),
    read: distinct(used.filter((name) => isNew(name) && isColumn(name) && !kept.includes(name))),
  };
}

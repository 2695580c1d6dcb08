// The REST API. The token lives in this tab's session storage, and travels only in a header.

const TOKEN = "psml-token";

export const token = () => sessionStorage.getItem(TOKEN);
export const signIn = (secret) => sessionStorage.setItem(TOKEN, secret);
// Unsent forms go with the token.
export const signOut = () => sessionStorage.clear();

export class Refusal extends Error {
  constructor(message, status = null, field = null) {
    super(message);
    Object.assign(this, { status, field });
  }
}

// Encodes each value in a template, so that a name cannot change the route.
export const route = (parts, ...values) =>
  String.raw({ raw: parts }, ...values.map(encodeURIComponent));

export async function request(method, path, body, headers = {}, signal = undefined) {
  let response;
  try {
    response = await fetch(path.startsWith("page/") ? path : `v1/${path}`, {
      method,
      headers: { Authorization: `Bearer ${token()}`, ...headers },
      body: body instanceof Blob ? body : JSON.stringify(body),
      credentials: "omit",
      signal,
    });
  } catch {
    throw new Refusal("The service cannot be reached.");
  }
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  const detail = problem.detail ?? `The service answered ${response.status}.`;
  throw new Refusal(detail, response.status, problem.field);
}

export const get = async (path) => (await request("GET", path)).json();
export const blob = async (path) => (await request("GET", path)).blob();
export const post = async (...parts) => (await request("POST", ...parts)).json();
export const everything = async (path) => (await get(`${path}?limit=1000`)).items;

export const upload = (content, name) =>
  post(route`datasets?name=${name}`, content, { "Content-Type": "application/octet-stream" });

// The job as it was accepted, ready to be sent again: its tables are data sets that still exist.
export async function copyOf(jobId, datasets) {
  const job = await get(route`jobs/${jobId}/job`);
  for (const key of ["data", "covariates"]) {
    if (!job[key] || datasets.some((one) => one.id === job[key].dataset)) continue;
    datasets.unshift(await upload(...(await tableOf(jobId, key))));
    job[key] = { ...job[key], csv: undefined, dataset: datasets[0].id };
  }
  return job;
}

async function tableOf(jobId, key) {
  const response = await request("GET", route`jobs/${jobId}/${key}`);
  const name = decodeURIComponent(response.headers.get("Content-Disposition").split("''")[1]);
  return [await response.blob(), name];
}

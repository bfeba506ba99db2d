// Calls to the dashboard's API.

/** For what the dashboard answers from memory. */
export const QUICK_MS = 5000;
/** For what may read every key's name. */
const PATIENT_MS = 3_600_000;

export class ApiError extends Error {
  /**
   * @param {string} code The API's error code, or `no_answer`.
   * @param {string} message
   */
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

/** Sends `ended` when the dashboard no longer knows who is calling. */
export const sessionEvents = new EventTarget();

/**
 * @typedef {object} Options
 * @property {unknown} [body]
 * @property {number} [timeoutMs]
 * @property {string} [idempotencyKey] Makes it safe to send the same change again.
 */

/**
 * The path is relative to the page, which therefore works behind a reverse proxy's prefix too.
 * @type {(method: string, path: string, options?: Options) => Promise<any>}
 */
export async function call(method, path, { body, timeoutMs = PATIENT_MS, idempotencyKey } = {}) {
  const headers = new Headers(body === undefined ? {} : { "Content-Type": "application/json" });
  if (idempotencyKey) headers.set("Idempotency-Key", idempotencyKey);
  const signal = AbortSignal.timeout(timeoutMs);
  let response;
  let text;
  try {
    const request = { method, headers, signal, body: JSON.stringify(body) };
    response = await fetch(`api/v1/${path}`, { ...request, cache: "no-store" });
    text = await response.text();
  } catch {
    const cause = signal.aborted ? "does not answer" : "cannot be reached";
    throw new ApiError("no_answer", `the dashboard ${cause}`);
  }
  const answer = parse(text);
  if (response.ok && answer !== undefined) return answer;
  if (response.status === 401 && path !== "session") sessionEvents.dispatchEvent(new Event("ended"));
  const { code = "no_answer", message = `the answer (${response.status}) is not the dashboard's` } =
    answer?.error ?? {};
  throw new ApiError(code, message);
}

/**
 * Gives `undefined` for what is not JSON, such as a load balancer's error page.
 * @type {(text: string) => any}
 */
function parse(text) {
  try {
    return text === "" ? null : JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** `crypto.randomUUID` is missing from pages that are served without TLS. */
export function newIdempotencyKey() {
  const bytes = crypto.getRandomValues(new Uint8Array(16));
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

/** @type {(error: unknown) => string} */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

// Calls to the leader that served the page.

const callWaitMillis = 10_000;

export class ApiError extends Error {
  /** @param {Problem} problem */
  constructor({code, message, line}) {
    super(message);
    this.code = code;
    this.line = line;
  }
}

export const token = {
  get: () => sessionStorage.getItem('slotd-token') ?? '',
  /** @param {string} value */
  set: value => sessionStorage.setItem('slotd-token', value),
};

let skewMillis = 0;

/** now is the leader's time, to the second, so that a wrong clock here does not make ages wrong. */
export const now = () => Date.now() + skewMillis;

/**
 * @template {keyof Replies} Route
 * @param {Route} route
 * @param {Record<string, string | number | boolean>} parameters with `id` for the path
 * @param {string} [body]
 * @returns {Promise<Replies[Route]>}
 */
export async function call(route, {id = '', ...parameters} = {}, body) {
  const [method, path] = route.split(' ');
  const query = new URLSearchParams(Object.entries(parameters).map(([name, value]) => [name, String(value)]));
  const giveUp = new AbortController();
  const timer = setTimeout(() => giveUp.abort(), callWaitMillis);
  let reply, json;
  try {
    reply = await fetch(`../v1/${path.replace('{id}', encodeURIComponent(id))}?${query}`, {
      method, body, headers: token.get() ? {Authorization: `Bearer ${token.get()}`} : {}, signal: giveUp.signal,
    });
    json = await reply.json();
  } catch {
    throw new ApiError({code: 'unreachable', message: `the leader at ${location.host} does not answer`});
  } finally {
    clearTimeout(timer);
  }
  const skew = Date.parse(reply.headers.get('Date') ?? '') - Date.now();
  skewMillis = Math.abs(skew) > 3000 ? skew : 0;
  if (!reply.ok) throw new ApiError(json.error?.code ? json.error : {code: 'unreachable', message: `the reply is ${reply.status}`});
  return json;
}

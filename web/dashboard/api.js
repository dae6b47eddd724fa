// This file calls the admin API. The token goes in a header and never in a cookie, so a request
// from another site has no authority.

// RequestError means that a request did not reach the server, or that the server refused it.
class RequestError extends Error {}

const session = {
  get token() { return sessionStorage.getItem("dormouse.token"); },

  begin(token) { sessionStorage.setItem("dormouse.token", token.trim()); },

  // end signs out. It reloads the page, so that none of the data remains in it.
  end() {
    sessionStorage.removeItem("dormouse.token");
    location.reload();
  },

  // signInFromLink begins a session with the token in the URL's fragment, and reports whether there was
  // one. It removes the token from the URL, so that it is neither shown nor bookmarked.
  signInFromLink() {
    const token = new URLSearchParams(location.hash.slice(1)).get("token");
    if (!token) return false;
    this.begin(token);
    history.replaceState(null, "", location.pathname);
    return true;
  },
};

// toHeaderValue encodes text as bytes without control characters, as a header's value has to be.
const toHeaderValue = (text) => String.fromCharCode(...new TextEncoder().encode(text.replace(/\p{Cc}/gu, "?")));

// request returns a successful response, or throws a RequestError. It sends the
// request even without a token, since a proxy may add one.
async function request(path, options) {
  const headers = session.token ? { Authorization: "Bearer " + toHeaderValue(session.token) } : {};
  let response;
  try {
    response = await fetch("api/v1/" + path, { headers, cache: "no-store", ...options });
  } catch (cause) {
    throw new RequestError("dormouse does not answer", { cause });
  }
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  throw Object.assign(new RequestError(body.error ?? `the answer had status ${response.status}`), { status: response.status });
}

const get = async (path) => (await request(path, { signal: AbortSignal.timeout(30_000) })).json();

// The server sends a heartbeat every 15 s, so a stream that is silent for this long is broken.
const streamTimeout = 40_000;

// followEvents reads the event stream until it ends or stop is aborted. It uses
// fetch, since EventSource cannot send a header.
async function followEvents(stop, onOpen, onEvent) {
  const silent = new AbortController();
  let watchdog;
  const resetWatchdog = () => {
    clearTimeout(watchdog);
    watchdog = setTimeout(() => silent.abort(), streamTimeout);
  };
  try {
    resetWatchdog();
    const response = await request("events", { signal: AbortSignal.any([stop, silent.signal]) });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    onOpen();
    for (let rest = ""; ; resetWatchdog()) {
      const { value, done } = await reader.read().catch(() => ({ done: true }));
      if (done) return;
      const lines = (rest + value).split("\n");
      rest = lines.pop();
      for (const line of lines) if (line.startsWith("data: ")) onEvent(JSON.parse(line.slice(6)));
    }
  } finally {
    clearTimeout(watchdog);
    silent.abort();
  }
}

// The admin API. The token goes in a header and never in a cookie, so a request
// from another site has no authority.

// Unanswered is a request that failed on its way, or that the server refused.
class Unanswered extends Error {}

const session = {
  get token() { return sessionStorage.getItem("dormouse.token"); },

  begin(token) { sessionStorage.setItem("dormouse.token", token.trim()); },

  // Reloading leaves nothing of the data in the page.
  end() {
    sessionStorage.removeItem("dormouse.token");
    location.reload();
  },

  // adoptLink takes the token out of the address, and so out of sight and out of bookmarks.
  adoptLink() {
    const token = new URLSearchParams(location.hash.slice(1)).get("token");
    if (!token) return false;
    this.begin(token);
    history.replaceState(null, "", location.pathname);
    return true;
  },
};

// A header's value is bytes, and has no control characters.
const asHeader = (text) => String.fromCharCode(...new TextEncoder().encode(text.replace(/\p{Cc}/gu, "?")));

// request returns a response of status 200. Without a token it still tries: a proxy may add one.
async function request(path, options) {
  const headers = session.token ? { Authorization: "Bearer " + asHeader(session.token) } : {};
  let response;
  try {
    response = await fetch("api/v1/" + path, { headers, cache: "no-store", ...options });
  } catch (cause) {
    throw new Unanswered("dormouse does not answer", { cause });
  }
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  throw Object.assign(new Unanswered(body.error ?? `the answer had status ${response.status}`), { status: response.status });
}

const get = async (path) => (await request(path, { signal: AbortSignal.timeout(30_000) })).json();

// The server speaks every 15 s.
const longestSilence = 40_000;

// follow reads the event stream until it ends. EventSource cannot send a header.
async function follow(stop, opened, heard) {
  const silent = new AbortController();
  let watchdog;
  const alive = () => {
    clearTimeout(watchdog);
    watchdog = setTimeout(() => silent.abort(), longestSilence);
  };
  try {
    alive();
    const response = await request("events", { signal: AbortSignal.any([stop, silent.signal]) });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    opened();
    for (let rest = ""; ; alive()) {
      const { value, done } = await reader.read().catch(() => ({ done: true }));
      if (done) return;
      const lines = (rest + value).split("\n");
      rest = lines.pop();
      for (const line of lines) if (line.startsWith("data: ")) heard(JSON.parse(line.slice(6)));
    }
  } finally {
    clearTimeout(watchdog);
    silent.abort();
  }
}

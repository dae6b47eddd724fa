// Signing in, and keeping the panels up to date.

let live = false;

const redraw = throttled(100, () => {
  services.choose();
  drawSummary(services);
});
const services = new Services(redraw), tenants = new Tenants(), activity = new Activity();

const refreshOverview = throttled(2000, async () => {
  const overview = await get("services");
  services.replace(overview.services);
  drawNodes(overview.nodes ?? []);
  drawPools(overview.pools);
  drawFaults(overview);
});
const refreshCache = throttled(2000, async () => drawCache(await get("cache")));
const refreshActivity = throttled(0, () => activity.load());

// Events that add or remove a service, and those that change what a tenant has on disk or in its sink.
const ofClaims = new Set(["claimed", "released", "expired", "replaced", "deleted"]);
const ofFiles = new Set(["snapshot", "sync_failed", "restored", "received", "mended", "damaged", "cache_evict_summary"]);

function hear(event) {
  activity.hear(event);
  const shown = services.hear(event);
  if (ofClaims.has(event.type) || !shown && event.type in stateAfter) refreshOverview();
  if (ofFiles.has(event.type)) refreshCache();
  if (event.service.includes("@")) tenants.refresh();
}

// Some changes raise no event: a request, a new container, a fault in a file.
function every(seconds, ...works) {
  setInterval(() => live && works.forEach((work) => work()), 1000 * seconds);
}
every(1, redraw);
every(3, services.refresh, tenants.refresh);
every(10, refreshOverview, refreshCache);

function showConnection(connected, text) {
  live = connected;
  element("door").hidden = true;
  element("board").hidden = false;
  element("board").classList.toggle("stale", !connected);
  element("sign-out").hidden = !session.token;
  mark(element("connection"), connected ? "good" : "bad", text);
}

function askForToken() {
  if (!element("board").hidden) return session.end(); // the token has changed
  write(element("refusal"), session.token ? "That is not the admin token." : "");
  element("door").hidden = false;
  element("token").focus();
  element("token").select();
}

let connection = new AbortController();

// connect follows the events, and starts afresh after each break, in which it may have missed some.
async function connect() {
  connection.abort();
  const { signal } = connection = new AbortController();
  for (let wait = 250; !signal.aborted; wait = Math.min(2 * wait, 5000)) {
    let failure;
    await follow(signal, () => {
      wait = 250;
      element("token").value = "";
      showConnection(true, "Live");
      for (const refresh of [refreshOverview, services.refresh, tenants.refresh, refreshCache, refreshActivity]) refresh();
    }, hear).catch((error) => { failure = error; });
    if (signal.aborted) return;
    if (failure?.status === 401) return askForToken();
    showConnection(false, failure?.status ? capital(failure.message) : "Reconnecting");
    await pause(wait);
  }
}

element("sign-in").addEventListener("submit", (submit) => {
  submit.preventDefault();
  session.begin(element("token").value);
  connect();
});
element("sign-out").addEventListener("click", () => session.end());
addEventListener("hashchange", () => session.adoptLink() && connect());
// A tab that nobody looks at costs the server nothing.
document.addEventListener("visibilitychange", () => {
  live = false;
  if (document.hidden) connection.abort();
  else connect();
});

session.adoptLink();
connect();

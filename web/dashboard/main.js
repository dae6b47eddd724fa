// This file signs the user in, and keeps the panels up to date.

let live = false;

const redraw = throttled(100, () => {
  services.selectPage();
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

// claimEvents add or remove a service. fileEvents change what a tenant has on disk or in its sink.
const claimEvents = new Set(["claimed", "released", "expired", "replaced", "deleted"]);
const fileEvents = new Set(["snapshot", "sync_failed", "restored", "received", "mended", "damaged", "cache_evict_summary"]);

function handleEvent(event) {
  activity.handleEvent(event);
  const shown = services.handleEvent(event);
  if (claimEvents.has(event.type) || !shown && event.type in stateAfter) refreshOverview();
  if (fileEvents.has(event.type)) refreshCache();
  if (event.service.includes("@")) tenants.refresh();
}

// every runs tasks at an interval while the page is connected. Polling is needed because some changes
// raise no event: a request, a new container, or a configuration error in a file.
function every(seconds, ...tasks) {
  setInterval(() => live && tasks.forEach((task) => task()), 1000 * seconds);
}
every(1, redraw);
every(3, services.refresh, tenants.refresh);
every(10, refreshOverview, refreshCache);

function showConnection(connected, text) {
  live = connected;
  element("sign-in-page").hidden = true;
  element("dashboard").hidden = false;
  element("dashboard").classList.toggle("stale", !connected);
  element("sign-out").hidden = !session.token;
  setStatus(element("connection"), connected ? "good" : "bad", text);
}

function askForToken() {
  if (!element("dashboard").hidden) return session.end(); // the token has changed
  setText(element("sign-in-error"), session.token ? "That is not the admin token." : "");
  element("sign-in-page").hidden = false;
  element("token").focus();
  element("token").select();
}

let connection = new AbortController();

// connect follows the event stream, and reconnects after a break. It then
// reloads all data, since it may have missed events.
async function connect() {
  connection.abort();
  const { signal } = connection = new AbortController();
  for (let wait = 250; !signal.aborted; wait = Math.min(2 * wait, 5000)) {
    let failure;
    await followEvents(signal, () => {
      wait = 250;
      element("token").value = "";
      showConnection(true, "Live");
      for (const refresh of [refreshOverview, services.refresh, tenants.refresh, refreshCache, refreshActivity]) refresh();
    }, handleEvent).catch((error) => { failure = error; });
    if (signal.aborted) return;
    if (failure?.status === 401) return askForToken();
    showConnection(false, failure?.status ? capitalise(failure.message) : "Reconnecting");
    await sleep(wait);
  }
}

element("sign-in").addEventListener("submit", (submit) => {
  submit.preventDefault();
  session.begin(element("token").value);
  connect();
});
element("sign-out").addEventListener("click", () => session.end());
addEventListener("hashchange", () => session.signInFromLink() && connect());
// A hidden tab disconnects, so that it costs the server nothing.
document.addEventListener("visibilitychange", () => {
  live = false;
  if (document.hidden) connection.abort();
  else connect();
});

session.signInFromLink();
connect();

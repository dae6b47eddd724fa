// This file draws the list of services. Only one page of it is in the document, and only that page's history is fetched.

const states = {
  napping: { word: "Asleep", tone: "down", kind: "asleep" },
  starting: { word: "Waking", tone: "busy", kind: "awake" },
  ready: { word: "Awake", tone: "up", kind: "awake" },
  stopping: { word: "Dozing off", tone: "busy", kind: "awake" },
  error: { word: "Failed", tone: "bad", kind: "failed" },
};
const stateOf = (service) => states[service.state] ?? states.ready;

// stateAfter maps the type of an event to the state that the event leaves its service in.
const stateAfter = {
  waking_dep: "starting", starting: "starting", ready: "ready", found_awake: "ready", error: "error",
  stopping: "stopping", napping: "napping", found_asleep: "napping",
};

function routeLabel({ alias, scheme, listen = "", serverNames }) {
  if (serverNames) return `${serverNames.join(",")}${listen}/tls`;
  return listen ? `${listen}/${scheme}` : alias;
}
const routeLabels = (service) => service.routes.map(routeLabel).join(", ");

function describeSleepPolicy({ idleTimeoutSeconds, stopMethod, stopAfterSeconds }) {
  if (!idleTimeoutSeconds) return "No idle timeout";
  const laterStop = stopMethod === "pause" && stopAfterSeconds ? `, stop after ${formatDuration(stopAfterSeconds)}` : "";
  return `${capitalise(stopMethod)} after ${formatDuration(idleTimeoutSeconds)} idle${laterStop}`;
}

// describeState returns the note under a service's state, such as the memory freed or who woke it.
function describeState(service) {
  switch (service.state) {
    case "napping":
      return service.freedBytes ? `${formatSize(service.freedBytes)} given back` : service.container === "paused" ? "Paused, and still in memory" : "";
    case "starting":
      return joined(service.held && `${service.held} waiting`, service.wokenBy ?? service.waitingFor);
    case "ready":
      return joined(describeKeepAwake(service), !service.keptAwakeBy && service.wokenBy && `woken by ${service.wokenBy}`);
    default:
      return "";
  }
}

// describeKeepAwake says when an awake service will sleep, or what keeps it awake.
function describeKeepAwake({ keptAwakeBy, leases, sleepsAt, idleTimeoutSeconds }) {
  if (sleepsAt) return joined(`Sleeps in ${formatDuration(Math.ceil(-clock.since(sleepsAt)))}`, keptAwakeBy?.join("; "));
  if (keptAwakeBy?.length) return `Kept awake by ${keptAwakeBy.join("; ")}`;
  if (leases) return `In use by ${count(leases, "client")}`;
  return idleTimeoutSeconds ? "" : "Never put to sleep";
}

const typicalWake = (service, wakes = []) =>
  service.typicalWakeSeconds ?? median(wakes.filter((wake) => !wake.failed).map((wake) => wake.tookSeconds));

class Services {
  static pageSize = 20;
  // A browser has only six connections to a server, so a slow wake must not keep
  // one. The wake goes on after this timeout.
  static actionTimeout = 5000;

  all = new Map(); // by name, in the server's order
  shown = [];
  days = new Map(); // the history of each service that is shown
  totals = null;
  actionErrors = new Map(); // why the Wake or Sleep button of a service failed
  pager = new Pager("service-pages", () => this.selectPage());

  // changed is called when there is something new to draw.
  constructor(changed) {
    this.changed = changed;
    for (const id of ["filter", "kinds"]) {
      element(id).addEventListener("input", () => {
        this.pager.page = 0;
        this.selectPage();
      });
    }
    element("ranges").addEventListener("input", () => this.draw());
    element("service-list").addEventListener("click", ({ target }) => {
      const row = target.closest(".service");
      if (target.matches(".act") && target.ariaDisabled !== "true") this.act(row.key, target.value);
      if (target.matches(".name")) {
        setAttribute(target, "aria-expanded", target.ariaExpanded !== "true");
        this.draw();
      }
    });
    addEventListener("keydown", (press) => {
      if (press.key !== "/" || press.target.matches("[type=search], [type=password]")) return;
      press.preventDefault();
      element("filter").focus();
    });
  }

  replace(services) {
    const before = this.all;
    this.all = new Map();
    for (const service of services) this.update(service, before.get(service.name));
    this.changed();
  }

  // update stores a service from a response, unless an event has just reported a newer state for it.
  update(service, known) {
    const stale = known?.eventAt > Date.parse(service.since) && known.state !== service.state && clock.now() - known.eventAt < 1000;
    this.all.set(service.name, stale ? known : service);
  }

  // handleEvent applies an event to its service's state. It returns false if the
  // service is unknown, or if the event sets no state.
  handleEvent({ service: name, type, timestamp, figures }) {
    const service = this.all.get(name), state = stateAfter[type];
    if (!service || !state) return false;
    Object.assign(service, { state, since: timestamp, eventAt: Date.parse(timestamp), sleepsAt: undefined, keptAwakeBy: undefined, freedBytes: figures?.memory_bytes });
    this.actionErrors.delete(name);
    if (this.shown.includes(name)) this.refresh();
    this.changed();
    return true;
  }

  refresh = throttled(250, async () => {
    // The empty name keeps an empty page from asking for every service.
    const page = await get("history?" + new URLSearchParams(["", ...this.shown].map((name) => ["service", name])));
    clock.set(page.to);
    if (!this.totals) this.fitRange(clock.since(page.from));
    this.totals = page;
    this.days = new Map(page.days.map((day) => [day.service.name, { ...day, at: page.to }]));
    for (const { service } of page.days) if (this.all.has(service.name)) this.update(service, this.all.get(service.name));
    this.changed();
  });

  // fitRange selects the shortest range that covers the known history. On a new
  // server, a whole day would be almost empty.
  fitRange(known) {
    const fitting = [...element("ranges").elements].find((range) => known < range.value);
    if (fitting) fitting.checked = true;
  }

  // act asks the server to wake a service or put it to sleep, and keeps any error to show in its row.
  async act(name, action) {
    this.actionErrors.delete(name);
    try {
      await request(`services/${encodeURIComponent(name)}/${action}`, { method: "POST", signal: AbortSignal.timeout(Services.actionTimeout) });
    } catch (error) {
      if (error.cause?.name !== "TimeoutError") this.actionErrors.set(name, { text: error.message, until: Date.now() + 15_000 });
    }
    this.refresh();
    this.changed();
  }

  // selectPage applies the filters, works out which services are on the current page, and draws them.
  selectPage() {
    const words = element("filter").value.toLowerCase().split(/\s+/).filter(Boolean);
    const kind = element("kinds").querySelector(":checked").value;
    const matches = [...this.all.values()].filter((service) => (!kind || stateOf(service).kind === kind) &&
      words.every((word) => `${service.name} ${routeLabels(service)}`.toLowerCase().includes(word)));
    const { pageSize } = Services;
    this.pager.page = Math.max(0, Math.min(this.pager.page, Math.ceil(matches.length / pageSize) - 1));
    const first = this.pager.page * pageSize, before = this.shown;
    this.shown = matches.slice(first, first + pageSize).map((service) => service.name);
    if (this.shown.some((name) => !before.includes(name))) this.refresh();

    const last = first + this.shown.length;
    this.pager.draw(`${first + 1}–${last} of ${matches.length.toLocaleString("en")}`, last < matches.length);
    setText(element("no-services"), matches.length ? "" : this.all.size ? "No service matches." : "Give a container a proxy.aliases label, and it appears here.");
    element("columns").hidden = element("legend").hidden = !matches.length;
    this.draw();
  }

  draw() {
    const range = Number(element("ranges").querySelector(":checked").value);
    drawAxis(element("axis"), range);
    drawList(element("service-list"), "service-row", this.shown.filter((name) => this.all.has(name)), (name) => name, (part, name) => {
      const service = this.all.get(name), day = this.days.get(name);
      this.drawState(part, service);
      if (day) this.drawDay(part, service, day, range);
      part(".facts").hidden = part(".name").ariaExpanded !== "true";
      if (!part(".facts").hidden) this.drawFacts(part(".facts"), service, day);
    });
  }

  drawState(part, service) {
    const { name, state } = service, { word, tone, kind } = stateOf(service), actionError = this.actionErrors.get(name);
    setText(part(".name"), name);
    setText(part(".route"), routeLabels(service) || "No route");
    setStatus(part(".state"), tone, word);
    setText(part(".since"), service.since ? formatDuration(clock.since(service.since)) : "");
    setText(part(".why"), describeState(service));
    setAttribute(part(".why"), "title", describeState(service));
    setText(part(".error-text"), actionError?.until > Date.now() ? actionError.text : state === "error" ? service.error ?? "" : "");

    const button = part(".act");
    button.value = kind === "awake" && state !== "starting" ? "sleep" : "wake";
    setText(button, capitalise(button.value));
    setAttribute(button, "aria-label", `${capitalise(button.value)} ${name}`);
    setAttribute(button, "aria-disabled", tone === "busy");
  }

  drawDay(part, service, day, range) {
    const known = day.asleepSeconds + day.awakeSeconds, typical = typicalWake(service, day.wakes);
    drawTimeline(part(".timeline"), day, range);
    setAttribute(part(".timeline"), "aria-label", `In the last day, asleep for ${formatDuration(day.asleepSeconds)} and awake for ${formatDuration(day.awakeSeconds)}`);
    setText(part(".slept"), day.asleepSeconds ? `Slept ${formatDuration(day.asleepSeconds)} · ${percent(day.asleepSeconds / known)}` : "Has not slept");
    drawWakeTimes(part(".bars"), day.wakes);
    setText(part(".typical"), typical ? formatWakeTime(typical) : "");
  }

  drawFacts(parent, service, day) {
    drawFactList(parent, {
      "Woken by": stateOf(service).kind !== "asleep" && service.wokenBy,
      "Kept awake by": service.keptAwakeBy?.join("\n"),
      "Waiting for": service.waitingFor,
      "Routes": routeLabels(service),
      "Depends on": service.dependsOn?.join(", "),
      "Sleep": describeSleepPolicy(service),
      "Engine": joined(service.engine, service.container),
      "Memory saved": day?.averageFreedBytes && `${formatSize(day.averageFreedBytes)} on average`,
      "Latest wakes": day?.wakes.toReversed().map((wake) => `${formatTime(wake.endedAt)}  ${wake.failed ? "failed after " : ""}${formatWakeTime(wake.tookSeconds)}`).join("\n"),
    });
  }
}

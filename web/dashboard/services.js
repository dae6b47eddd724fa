// The list of services. Only one page is in the document, and only its days are fetched.

const states = {
  napping: { word: "Asleep", tone: "down", kind: "asleep" },
  starting: { word: "Waking", tone: "busy", kind: "awake" },
  ready: { word: "Awake", tone: "up", kind: "awake" },
  stopping: { word: "Dozing off", tone: "busy", kind: "awake" },
  error: { word: "Failed", tone: "bad", kind: "failed" },
};
const stateOf = (service) => states[service.state] ?? states.ready;

// The state that each event leaves a service in.
const stateAfter = {
  waking_dep: "starting", starting: "starting", ready: "ready", found_awake: "ready", error: "error",
  stopping: "stopping", napping: "napping", found_asleep: "napping",
};

function entranceOf({ alias, scheme, listen = "", serverNames }) {
  if (serverNames) return `${serverNames.join(",")}${listen}/tls`;
  return listen ? `${listen}/${scheme}` : alias;
}
const routesOf = (service) => service.routes.map(entranceOf).join(", ");

function sleepOf({ idleTimeoutSeconds, stopMethod, stopAfterSeconds }) {
  if (!idleTimeoutSeconds) return "No idle timeout";
  const ladder = stopMethod === "pause" && stopAfterSeconds ? `, stop after ${duration(stopAfterSeconds)}` : "";
  return `${capital(stopMethod)} after ${duration(idleTimeoutSeconds)} idle${ladder}`;
}

function whyOf(service) {
  switch (service.state) {
    case "napping":
      return service.freedBytes ? `${size(service.freedBytes)} given back` : service.container === "paused" ? "Paused, and still in memory" : "";
    case "starting":
      return joined(service.held && `${service.held} waiting`, service.wokenBy ?? service.waitingFor);
    case "ready":
      return joined(keptBy(service), !service.keptAwakeBy && service.wokenBy && `woken by ${service.wokenBy}`);
    default:
      return "";
  }
}

function keptBy({ keptAwakeBy, leases, sleepsAt, idleTimeoutSeconds }) {
  if (sleepsAt) return joined(`Sleeps in ${duration(Math.ceil(-clock.since(sleepsAt)))}`, keptAwakeBy?.join("; "));
  if (keptAwakeBy?.length) return `Kept awake by ${keptAwakeBy.join("; ")}`;
  if (leases) return `In use by ${count(leases, "client")}`;
  return idleTimeoutSeconds ? "" : "Never put to sleep";
}

const typicalWake = (service, wakes = []) =>
  service.typicalWakeSeconds ?? median(wakes.filter((wake) => !wake.failed).map((wake) => wake.tookSeconds));

class Services {
  static pageSize = 20;
  // A browser has six connections to a server, so a slow wake must not keep one. It goes on without us.
  static actionPatience = 5000;

  all = new Map(); // by name, in the server's order
  shown = [];
  days = new Map(); // of those shown
  totals = null;
  refusals = new Map(); // why a button did nothing
  pager = new Pager("service-pages", () => this.choose());

  // changed is called when there is something new to draw.
  constructor(changed) {
    this.changed = changed;
    for (const id of ["filter", "kinds"]) {
      element(id).addEventListener("input", () => {
        this.pager.page = 0;
        this.choose();
      });
    }
    element("ranges").addEventListener("input", () => this.draw());
    element("service-list").addEventListener("click", ({ target }) => {
      const row = target.closest(".service");
      if (target.matches(".act") && target.ariaDisabled !== "true") this.act(row.key, target.value);
      if (target.matches(".name")) {
        set(target, "aria-expanded", target.ariaExpanded !== "true");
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

  // An answer can be overtaken by an event, which has then told the newer state.
  update(service, known) {
    const overtaken = known?.heardAt > Date.parse(service.since) && known.state !== service.state && clock.now() - known.heardAt < 1000;
    this.all.set(service.name, overtaken ? known : service);
  }

  // hear reports whether the event is of a change that the list can show by itself.
  hear({ service: name, type, timestamp, figures }) {
    const service = this.all.get(name), state = stateAfter[type];
    if (!service || !state) return false;
    Object.assign(service, { state, since: timestamp, heardAt: Date.parse(timestamp), sleepsAt: undefined, keptAwakeBy: undefined, freedBytes: figures?.memory_bytes });
    this.refusals.delete(name);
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

  // On a new server, a whole day would show nothing but the unknown.
  fitRange(known) {
    const fitting = [...element("ranges").elements].find((range) => known < range.value);
    if (fitting) fitting.checked = true;
  }

  async act(name, action) {
    this.refusals.delete(name);
    try {
      await request(`services/${encodeURIComponent(name)}/${action}`, { method: "POST", signal: AbortSignal.timeout(Services.actionPatience) });
    } catch (error) {
      if (error.cause?.name !== "TimeoutError") this.refusals.set(name, { text: error.message, until: Date.now() + 15_000 });
    }
    this.refresh();
    this.changed();
  }

  // choose works out the page, and draws it.
  choose() {
    const words = element("filter").value.toLowerCase().split(/\s+/).filter(Boolean);
    const kind = element("kinds").querySelector(":checked").value;
    const matches = [...this.all.values()].filter((service) => (!kind || stateOf(service).kind === kind) &&
      words.every((word) => `${service.name} ${routesOf(service)}`.toLowerCase().includes(word)));
    const { pageSize } = Services;
    this.pager.page = Math.max(0, Math.min(this.pager.page, Math.ceil(matches.length / pageSize) - 1));
    const first = this.pager.page * pageSize, before = this.shown;
    this.shown = matches.slice(first, first + pageSize).map((service) => service.name);
    if (this.shown.some((name) => !before.includes(name))) this.refresh();

    const last = first + this.shown.length;
    this.pager.draw(`${first + 1}–${last} of ${matches.length.toLocaleString("en")}`, last < matches.length);
    write(element("no-services"), matches.length ? "" : this.all.size ? "No service matches." : "Give a container a proxy.aliases label, and it appears here.");
    element("columns").hidden = element("legend").hidden = !matches.length;
    this.draw();
  }

  draw() {
    const range = Number(element("ranges").querySelector(":checked").value);
    drawAxis(element("axis"), range);
    list(element("service-list"), "service-row", this.shown.filter((name) => this.all.has(name)), (name) => name, (part, name) => {
      const service = this.all.get(name), day = this.days.get(name);
      this.drawNow(part, service);
      if (day) this.drawDay(part, service, day, range);
      part(".facts").hidden = part(".name").ariaExpanded !== "true";
      if (!part(".facts").hidden) this.drawFacts(part(".facts"), service, day);
    });
  }

  drawNow(part, service) {
    const { name, state } = service, { word, tone, kind } = stateOf(service), refusal = this.refusals.get(name);
    write(part(".name"), name);
    write(part(".route"), routesOf(service) || "No route");
    mark(part(".state"), tone, word);
    write(part(".since"), service.since ? duration(clock.since(service.since)) : "");
    write(part(".why"), whyOf(service));
    set(part(".why"), "title", whyOf(service));
    write(part(".trouble"), refusal?.until > Date.now() ? refusal.text : state === "error" ? service.error ?? "" : "");

    const button = part(".act");
    button.value = kind === "awake" && state !== "starting" ? "sleep" : "wake";
    write(button, capital(button.value));
    set(button, "aria-label", `${capital(button.value)} ${name}`);
    set(button, "aria-disabled", tone === "busy");
  }

  drawDay(part, service, day, range) {
    const known = day.asleepSeconds + day.awakeSeconds, typical = typicalWake(service, day.wakes);
    drawTimeline(part(".timeline"), day, range);
    set(part(".timeline"), "aria-label", `In the last day, asleep for ${duration(day.asleepSeconds)} and awake for ${duration(day.awakeSeconds)}`);
    write(part(".slept"), day.asleepSeconds ? `Slept ${duration(day.asleepSeconds)} · ${percent(day.asleepSeconds / known)}` : "Has not slept");
    drawWakes(part(".bars"), day.wakes);
    write(part(".typical"), typical ? wakeTime(typical) : "");
  }

  drawFacts(parent, service, day) {
    facts(parent, {
      "Woken by": stateOf(service).kind !== "asleep" && service.wokenBy,
      "Kept awake by": service.keptAwakeBy?.join("\n"),
      "Waiting for": service.waitingFor,
      "Routes": routesOf(service),
      "Depends on": service.dependsOn?.join(", "),
      "Sleep": sleepOf(service),
      "Engine": joined(service.engine, service.container),
      "Memory saved": day?.averageFreedBytes && `${size(day.averageFreedBytes)} on average`,
      "Latest wakes": day?.wakes.toReversed().map((wake) => `${moment(wake.endedAt)}  ${wake.failed ? "failed after " : ""}${wakeTime(wake.tookSeconds)}`).join("\n"),
    });
  }
}

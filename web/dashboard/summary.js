// This file draws the top of the page: the headline, the figures, and the errors and warnings.

function drawSummary({ all, days, totals }) {
  const services = [...all.values()], kinds = { awake: 0, asleep: 0, failed: 0 };
  for (const service of services) kinds[stateOf(service).kind]++;
  setText(element("headline"), headline(kinds.asleep, services.length));
  setText(element("subline"), joined(count(services.length, "service"), `${kinds.awake} awake`, kinds.failed && `${kinds.failed} failed`));
  // The dormouse opens its eye as it does on the loading page.
  setAttribute(element("top"), "data-state", kinds.awake > kinds.asleep ? "ready" : "napping");

  const freed = services.reduce((sum, service) => sum + (service.freedBytes ?? 0), 0);
  setText(element("memory"), freed || totals?.averageFreedBytes ? formatSize(freed) : "–");
  const wakes = services.map((service) => typicalWake(service, days.get(service.name)?.wakes)).filter(Boolean);
  setText(element("typical"), wakes.length ? formatWakeTime(median(wakes)) : "–");
  setText(element("typical-note"), wakes.length ? `median of ${count(wakes.length, "service")}` : "no wake yet");
  if (!totals) return;
  const { asleepSeconds, awakeSeconds, averageFreedBytes } = totals, known = asleepSeconds + awakeSeconds;
  setText(element("hours"), asleepSeconds < 3600 ? formatDuration(asleepSeconds) : `${rounded(asleepSeconds / 3600)} h`);
  setText(element("hours-note"), known ? `${percent(asleepSeconds / known)} of the last ${formatDuration(Math.min(86400, Math.ceil(clock.since(totals.from))))}` : "");
  setText(element("memory-note"), freed || averageFreedBytes ? `now, and ${formatSize(averageFreedBytes)} on average` : "measured at the next stop");
}

function headline(asleep, all) {
  if (!all) return "No services yet";
  if (asleep === all) return "Everything is asleep";
  return asleep ? `${asleep.toLocaleString("en")} of ${all.toLocaleString("en")} asleep` : "Nothing is asleep";
}

const maxFaults = 100;

function drawFaults({ engines, faults }) {
  const all = [
    ...engines.filter((engine) => !engine.connected).map((engine) =>
      ({ severity: "error", place: engine.name, problem: "the engine is away", fix: engine.error })),
    ...faults,
  ].toSorted((a, b) => (b.severity === "error") - (a.severity === "error"));
  element("faults").hidden = !all.length;
  setText(element("fault-count"), all.length > maxFaults ? `${maxFaults} of ${all.length}; dormouse status lists them all` : count(all.length, "fault"));
  drawList(element("fault-list"), "fault-row", all.slice(0, maxFaults), (fault) => JSON.stringify(fault), (part, fault) => {
    setStatus(part(".state"), fault.severity === "error" ? "bad" : "up", joined(capitalise(fault.severity), fault.service, fault.place));
    setText(part(".problem"), fault.problem);
    setText(part(".fix"), joined(fault.fix, fault.effect));
  });
}

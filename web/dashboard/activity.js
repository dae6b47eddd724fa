// This file draws the latest events. They come from the activity log at first, and then from the event stream.

// These events are not listed: they are steps in the middle of a wake, or routine checks of the cache.
const hiddenEventTypes = new Set(["waking_dep", "dep_ready", "container_woke", "waiting_ready", "cache_check", "cache_evict_candidate"]);

const tones = {
  starting: "up", ready: "up", found_awake: "up", claimed: "good", snapshot: "good", restored: "good",
  error: "bad", trouble: "bad", sync_failed: "bad", mended: "up", damaged: "bad", replaced: "bad",
};

// describeEvent returns the text of an event's row.
function describeEvent({ service, type, message, tookSeconds, error }) {
  const text = {
    starting: message.replace(` ${service}`, ""),
    ready: tookSeconds ? `awake after ${formatWakeTime(tookSeconds)}` : "awake",
    stopping: `dozing off: ${message}`,
    napping: `asleep, ${message}`,
  }[type] ?? (["claimed", "released", "expired", "replaced", "snapshot"].includes(type) ? `${type}: ${message}` : message);
  return error ? `${text}: ${error}` : text;
}

class Activity {
  static length = 50;

  events = new Map(); // keyed by time, type and service, since the log and the stream overlap

  async load() {
    for (const event of (await get(`activity?limit=${Activity.length}`)).activity.toReversed()) this.add(event);
    this.draw();
  }

  handleEvent(event) {
    if (this.add(event)) this.draw();
  }

  // add stores an event, and reports whether it is new and is to be listed.
  add(event) {
    const at = Date.parse(event.timestamp), key = `${at} ${event.type} ${event.service}`;
    if (hiddenEventTypes.has(event.type) || this.events.has(key)) return false;
    this.events.set(key, { ...event, at, key });
    return true;
  }

  draw = throttled(250, () => {
    const latest = [...this.events.values()].sort((a, b) => a.at - b.at).slice(-Activity.length);
    this.events = new Map(latest.map((event) => [event.key, event]));
    element("no-activity").hidden = latest.length > 0;
    drawList(element("activity-list"), "activity-row", latest.reverse(), (event) => event.key, (part, event) => {
      setText(part("time"), formatTime(event.timestamp));
      setAttribute(part(".state"), "data-tone", tones[event.type] ?? "down");
      setText(part("strong"), event.service);
      setText(part(".what"), describeEvent(event));
    });
  });
}

// The latest events: from the activity log at first, then from the stream.

// The middle of a wake, or a look at the cache.
const routine = new Set(["waking_dep", "dep_ready", "container_woke", "waiting_ready", "cache_check", "cache_evict_candidate"]);

const tones = {
  starting: "up", ready: "up", found_awake: "up", claimed: "good", snapshot: "good", restored: "good",
  error: "bad", trouble: "bad", sync_failed: "bad", mended: "up", damaged: "bad", replaced: "bad",
};

function tell({ service, type, message, tookSeconds, error }) {
  const story = {
    starting: message.replace(` ${service}`, ""),
    ready: tookSeconds ? `awake after ${wakeTime(tookSeconds)}` : "awake",
    stopping: `dozing off: ${message}`,
    napping: `asleep, ${message}`,
  }[type] ?? (["claimed", "released", "expired", "replaced", "snapshot"].includes(type) ? `${type}: ${message}` : message);
  return error ? `${story}: ${error}` : story;
}

class Activity {
  static length = 50;

  events = new Map(); // the log and the stream overlap, so by what tells one event from another

  async load() {
    for (const event of (await get(`activity?limit=${Activity.length}`)).activity.toReversed()) this.add(event);
    this.draw();
  }

  hear(event) {
    if (this.add(event)) this.draw();
  }

  add(event) {
    const at = Date.parse(event.timestamp), key = `${at} ${event.type} ${event.service}`;
    if (routine.has(event.type) || this.events.has(key)) return false;
    this.events.set(key, { ...event, at, key });
    return true;
  }

  draw = throttled(250, () => {
    const latest = [...this.events.values()].sort((a, b) => a.at - b.at).slice(-Activity.length);
    this.events = new Map(latest.map((event) => [event.key, event]));
    element("no-activity").hidden = latest.length > 0;
    list(element("activity-list"), "activity-row", latest.reverse(), (event) => event.key, (part, event) => {
      write(part("time"), moment(event.timestamp));
      set(part(".state"), "data-tone", tones[event.type] ?? "down");
      write(part("strong"), event.service);
      write(part(".what"), tell(event));
    });
  });
}

// Numbers and times as people say them.

const count = (n, one, many = one + "s") => `${n.toLocaleString("en")} ${n === 1 ? one : many}`;
const percent = (share) => `${Math.round(100 * share)}%`;
const rounded = (n) => n.toLocaleString("en", { maximumFractionDigits: n < 100 ? 1 : 0 });
const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const joined = (...parts) => parts.filter(Boolean).join(" · ");

function duration(seconds) {
  const s = Math.max(0, Math.floor(seconds)), m = Math.floor(s / 60), h = Math.floor(m / 60);
  if (m < 1) return `${s} s`;
  if (h < 1) return `${m} min`;
  if (h < 48) return m % 60 ? `${h} h ${m % 60} min` : `${h} h`;
  return `${Math.floor(h / 24)} days`;
}

const wakeTime = (seconds) => seconds < 1 ? `${Math.round(1000 * seconds)} ms` : `${rounded(seconds)} s`;

function size(bytes) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${rounded(bytes / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power]}`;
}

const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1];

// Times come from the server, so "now" is by its clock too.
const clock = {
  skew: 0,
  set(time) { this.skew = Date.parse(time) - Date.now(); },
  now() { return Date.now() + this.skew; },
  since(time) { return (this.now() - Date.parse(time)) / 1000; },
};

const ago = (time) => `${duration(clock.since(time))} ago`;
const toTheMinute = new Intl.DateTimeFormat(undefined, { timeStyle: "short", hourCycle: "h23" });
const toTheSecond = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" });
const toTheDay = new Intl.DateTimeFormat(undefined, { month: "short", day: "numeric" });
const moment = (time) => (clock.since(time) < 86400 ? toTheSecond : toTheDay).format(Date.parse(time));

// This file formats numbers and times for people to read.

const count = (n, one, many = one + "s") => `${n.toLocaleString("en")} ${n === 1 ? one : many}`;
const percent = (share) => `${Math.round(100 * share)}%`;
const rounded = (n) => n.toLocaleString("en", { maximumFractionDigits: n < 100 ? 1 : 0 });
const capitalise = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const joined = (...parts) => parts.filter(Boolean).join(" · ");

function formatDuration(seconds) {
  const s = Math.max(0, Math.floor(seconds)), m = Math.floor(s / 60), h = Math.floor(m / 60);
  if (m < 1) return `${s} s`;
  if (h < 1) return `${m} min`;
  if (h < 48) return m % 60 ? `${h} h ${m % 60} min` : `${h} h`;
  return `${Math.floor(h / 24)} days`;
}

const formatWakeTime = (seconds) => seconds < 1 ? `${Math.round(1000 * seconds)} ms` : `${rounded(seconds)} s`;

function formatSize(bytes) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${rounded(bytes / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power]}`;
}

const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1];

// clock estimates the server's time, since the times that the page compares come from the server.
const clock = {
  skew: 0,
  set(time) { this.skew = Date.parse(time) - Date.now(); },
  now() { return Date.now() + this.skew; },
  since(time) { return (this.now() - Date.parse(time)) / 1000; },
};

const ago = (time) => `${formatDuration(clock.since(time))} ago`;
const minuteFormat = new Intl.DateTimeFormat(undefined, { timeStyle: "short", hourCycle: "h23" });
const secondFormat = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" });
const dayFormat = new Intl.DateTimeFormat(undefined, { month: "short", day: "numeric" });
const formatTime = (time) => (clock.since(time) < 86400 ? secondFormat : dayFormat).format(Date.parse(time));

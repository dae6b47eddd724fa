// This file draws the timeline, its axis, and the bars of wake times. All bars of one colour are one SVG path.

const chartHeight = 20, timelineWidth = 1000;

// barPath returns the SVG path of a bar that rises from the bottom of a chart to a share of its height.
function barPath(left, width, share) {
  const height = chartHeight * share;
  return `M${left.toFixed(1)} ${chartHeight}v${-height.toFixed(1)}h${width.toFixed(1)}v${height.toFixed(1)}z`;
}

// drawTimeline draws the last seconds of a service's history. Where there is no span, the background shows through.
function drawTimeline(svg, { spans, wakes, at }, seconds) {
  const minWidth = 4, now = clock.now();
  const x = (time) => timelineWidth * (1 - (now - Date.parse(time)) / 1000 / seconds);
  const visible = (left, right, share) => barPath(Math.min(left, timelineWidth - minWidth), Math.max(right - left, minWidth), share);
  let down = "", up = "";
  for (const span of spans) {
    const left = Math.max(0, x(span.from)), right = span.to === at ? timelineWidth : x(span.to);
    if (right <= 0) continue;
    down += barPath(left, right - left + 0.1, 1);
    if (span.asleep < 1) up += visible(left, right, Math.max(1 - span.asleep, 0.15));
  }
  const failures = wakes.filter((wake) => wake.failed).map((wake) => x(wake.endedAt)).filter((left) => left > 0);
  setAttribute(svg.querySelector(".down"), "d", down);
  setAttribute(svg.querySelector(".up"), "d", up);
  setAttribute(svg.querySelector(".failure"), "d", failures.map((left) => visible(left, left + 2 * minWidth, 1)).join(""));
}

function drawWakeTimes(svg, wakes) {
  const longest = Math.max(0.001, ...wakes.map((wake) => wake.tookSeconds));
  const bars = (failed) => wakes.map((wake, i) => !!wake.failed === failed ? barPath(6 * i, 4, Math.max(wake.tookSeconds / longest, 0.1)) : "").join("");
  setAttribute(svg.querySelector(".up"), "d", bars(false));
  setAttribute(svg.querySelector(".failure"), "d", bars(true));
}

// drawAxis labels the timeline with round times in the viewer's time zone.
function drawAxis(axis, seconds) {
  const step = 1000 * { 600: 180, 3600: 900, 86400: 21600 }[seconds], now = clock.now();
  const local = now - 60_000 * new Date(now).getTimezoneOffset();
  const ticks = [];
  for (let back = local % step; back < 1000 * seconds; back += step) {
    const place = 1 - back / 1000 / seconds;
    if (place > 0.05 && place < 0.95) ticks.push([place, minuteFormat.format(now - back)]);
  }
  while (axis.children.length > ticks.length) axis.lastChild.remove();
  ticks.forEach(([place, label], i) => {
    const tick = axis.children[i] ?? axis.appendChild(document.createElement("span"));
    tick.style.left = `${(100 * place).toFixed(1)}%`;
    setText(tick, label);
  });
}

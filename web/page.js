"use strict";
const element = (id) => document.getElementById(id);
const progress = element("progress");

// A reload keeps the fragment, which following a link to "" would drop.
element("retry")?.addEventListener("click", (click) => {
  click.preventDefault();
  location.reload();
});

function show(state, title, detail) {
  document.body.dataset.state = state;
  document.title = document.title.replace(/^[^·]*/, title + " ");
  element("title").textContent = title;
  element("detail").textContent = detail;
}

function proceed() {
  if (progress.dataset.next) location.replace(progress.dataset.next);
  else location.reload();
}

function poll() {
  setTimeout(proceed, 1000 * progress.dataset.poll);
}

function follow() {
  const steps = element("steps");
  const stream = new EventSource(progress.dataset.events);
  let seen;
  stream.onopen = () => { seen = new Set(); };
  stream.onmessage = ({ data }) => {
    const event = JSON.parse(data);
    if (event.type === "ready") {
      stream.close();
      show("ready", "Awake", "Opening your page.");
      proceed();
    } else if (event.type === "error") {
      stream.close();
      show("error", event.message, event.error);
      element("retry").hidden = false;
      element("retry").focus();
    } else if (!seen.has(event.message)) {
      // Each connection replays the steps. Those already shown stay as they
      // are, so that a screen reader does not announce them again.
      const item = steps.children[seen.size] ?? steps.appendChild(document.createElement("li"));
      if (item.textContent !== event.message) item.textContent = event.message;
      seen.add(event.message);
    }
  };
  // Where the stream cannot get through, poll as a browser without scripts does.
  stream.onerror = () => {
    stream.close();
    poll();
  };
}

function announceProgress() {
  const expected = Number(progress.dataset.expected);
  const elapsed = Number(progress.dataset.elapsed) + performance.now();
  if (expected) element("bar").setAttribute("aria-valuenow", Math.round(90 * Math.min(1, elapsed / expected)));
}

if (progress) {
  if (progress.dataset.events) follow();
  else poll();
  announceProgress();
  setInterval(announceProgress, 1000);
}

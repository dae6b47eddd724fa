"use strict";
const element = (id) => document.getElementById(id);
const progress = element("progress");

// A reload keeps the fragment, which following a link to "" would drop.
element("retry")?.addEventListener("click", (click) => {
  click.preventDefault();
  location.reload();
});

function showState(state, title, detail) {
  document.body.dataset.state = state;
  document.title = document.title.replace(/^[^·]*/, title + " ");
  element("title").textContent = title;
  element("detail").textContent = detail;
}

function openApp() {
  if (progress.dataset.next) location.replace(progress.dataset.next);
  else location.reload();
}

function reloadLater() {
  setTimeout(openApp, 1000 * progress.dataset.poll);
}

function followEvents() {
  const steps = element("steps");
  const stream = new EventSource(progress.dataset.events);
  let seen;
  stream.onopen = () => { seen = new Set(); };
  stream.onmessage = ({ data }) => {
    const event = JSON.parse(data);
    if (event.type === "ready") {
      stream.close();
      showState("ready", "Awake", "Opening your page.");
      openApp();
    } else if (event.type === "error") {
      stream.close();
      showState("error", event.message, event.error);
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
  // If the stream cannot get through, the page polls as it does in a browser without scripts.
  stream.onerror = () => {
    stream.close();
    reloadLater();
  };
}

function announceProgress() {
  const expected = Number(progress.dataset.expected);
  const elapsed = Number(progress.dataset.elapsed) + performance.now();
  if (expected) element("bar").setAttribute("aria-valuenow", Math.round(90 * Math.min(1, elapsed / expected)));
}

if (progress) {
  if (progress.dataset.events) followEvents();
  else reloadLater();
  announceProgress();
  setInterval(announceProgress, 1000);
}

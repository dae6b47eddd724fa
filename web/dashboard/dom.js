// These helpers change only the parts of the document that differ, so that focus and selection are kept.

const element = (id) => document.getElementById(id);

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function setAttribute(node, attribute, value) {
  if (node.getAttribute(attribute) !== String(value)) node.setAttribute(attribute, value);
}

// setStatus sets the text of a status and the tone of its coloured dot. The tones are up, down, busy, good and bad.
function setStatus(node, tone, text) {
  setAttribute(node, "data-tone", tone);
  setText(node, text);
}

// drawList gives parent one copy of a template for each item, and calls draw to
// fill it in. A row is reused for as long as an item has its key.
function drawList(parent, template, items, keyOf, draw) {
  const keys = items.map(keyOf), wanted = new Set(keys), rows = new Map();
  for (const row of [...parent.children]) {
    if (wanted.has(row.key) && !rows.has(row.key)) rows.set(row.key, row);
    else row.remove();
  }
  items.forEach((item, i) => {
    const row = rows.get(keys[i]) ?? element(template).content.firstElementChild.cloneNode(true);
    rows.delete(row.key = keys[i]);
    if (parent.children[i] !== row) parent.insertBefore(row, parent.children[i] ?? null);
    draw((selector) => row.querySelector(selector), item, row);
  });
}

// drawFactList fills a description list with those entries of values that are not empty.
function drawFactList(parent, values) {
  drawList(parent, "fact-row", Object.entries(values).filter(([, value]) => value), ([term]) => term, (part, [term, value]) => {
    setText(part("dt"), term);
    setText(part("dd"), value);
  });
}

// Pager controls the Previous and Next buttons of a list. They get only
// aria-disabled, since a disabled button loses the focus.
class Pager {
  page = 0;

  constructor(id, onPageChange) {
    this.nav = element(id);
    [this.label, this.previous, this.next] = this.nav.children;
    for (const [button, step] of [[this.previous, -1], [this.next, 1]]) {
      button.addEventListener("click", () => {
        if (button.ariaDisabled === "true") return;
        button.ariaDisabled = true; // draw sets this again when the new page has arrived
        this.page += step;
        onPageChange();
      });
    }
  }

  draw(label, more) {
    this.nav.hidden = this.page === 0 && !more;
    setText(this.label, label);
    setAttribute(this.previous, "aria-disabled", this.page === 0);
    setAttribute(this.next, "aria-disabled", !more);
  }
}

// throttled returns a function that requests a run of work. Runs never overlap, and are at least
// interval ms apart. All requests that arrive during a run cause one further run.
function throttled(interval, work) {
  let running = false, requested = false;
  return async () => {
    requested = true;
    if (running) return;
    for (running = true; requested;) {
      requested = false;
      try {
        await work();
      } catch (error) {
        if (!(error instanceof RequestError)) reportError(error);
      }
      await sleep(interval);
    }
    running = false;
  };
}

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

// Drawing that changes only what differs, so that focus and selection stay put.

const element = (id) => document.getElementById(id);

function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function set(node, attribute, value) {
  if (node.getAttribute(attribute) !== String(value)) node.setAttribute(attribute, value);
}

// mark writes beside a dot. The tones are up, down, busy, good and bad.
function mark(node, tone, text) {
  set(node, "data-tone", tone);
  write(node, text);
}

// list gives parent one copy of a template for each item. A row lasts as long as its key.
function list(parent, template, items, keyOf, draw) {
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

// facts lists the terms that have a value.
function facts(parent, values) {
  list(parent, "fact-row", Object.entries(values).filter(([, value]) => value), ([term]) => term, (part, [term, value]) => {
    write(part("dt"), term);
    write(part("dd"), value);
  });
}

// Pager turns the pages of a list. Its buttons are never disabled outright, which would drop the focus.
class Pager {
  page = 0;

  constructor(id, turned) {
    this.nav = element(id);
    [this.label, this.previous, this.next] = this.nav.children;
    for (const [button, step] of [[this.previous, -1], [this.next, 1]]) {
      button.addEventListener("click", () => {
        if (button.ariaDisabled === "true") return;
        button.ariaDisabled = true; // until the next page tells otherwise
        this.page += step;
        turned();
      });
    }
  }

  draw(label, more) {
    this.nav.hidden = this.page === 0 && !more;
    write(this.label, label);
    set(this.previous, "aria-disabled", this.page === 0);
    set(this.next, "aria-disabled", !more);
  }
}

// throttled returns a function that asks for work. However often it is called,
// work runs once at a time, rests in between, and runs again if it was asked meanwhile.
function throttled(rest, work) {
  let running = false, asked = false;
  return async () => {
    asked = true;
    if (running) return;
    for (running = true; asked;) {
      asked = false;
      try {
        await work();
      } catch (error) {
        if (!(error instanceof Unanswered)) reportError(error);
      }
      await pause(rest);
    }
    running = false;
  };
}

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

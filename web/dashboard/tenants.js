// This file draws the nodes, the pools, their tenants, and the cache of the tenants' files.

const nodeTones = { serving: "good", draining: "busy", drained: "down", stopped: "up", lost: "bad" };

function drawNodes(nodes) {
  element("nodes").hidden = !nodes.length;
  drawList(element("node-list"), "node-row", nodes, (node) => node.id, (part, node) => {
    setText(part("strong"), node.host);
    setStatus(part(".state"), nodeTones[node.state], capitalise(node.state));
    setText(part(".address"), joined(node.id.slice(0, 8), node.address, node.self && "this one"));
    setText(part(".claims"), count(node.claims, "claim"));
  });
}

function drawPools(pools) {
  element("pools").hidden = !pools.length;
  drawList(element("pool-list"), "pool-row", pools, (pool) => pool.id, (part, pool) => {
    setText(part("strong"), pool.name ?? pool.id);
    setText(part(".route"), pool.route ?? pool.image ?? "");
    for (const kind of ["claimed", "reserved", "warm"]) part("." + kind).style.width = `${100 * pool[kind] / Math.max(1, pool.maxSize)}%`;
    setText(part(".counts"), joined(`${pool.claimed} claimed`, pool.reserved && `${pool.reserved} reserved`, `${pool.warm} warm`,
      pool.creating && `${pool.creating} being made`, `at most ${pool.maxSize}`, pool.draining && "draining"));
    setText(part(".error-text"), pool.error ?? pool.sinkError ?? "");
  });
}

// describeSync returns the tone and the text for the status of a tenant's snapshots.
function describeSync(sync) {
  if (!sync) return ["down", "Not synced"];
  if (sync.transfer) return ["busy", `${capitalise(sync.transfer.direction)} ${percent(sync.transfer.doneBytes / Math.max(1, sync.transfer.totalBytes))}`];
  if (sync.damage) return ["bad", "Damaged"];
  return {
    idle: sync.lastSyncAt ? ["good", "Synced"] : sync.foundInSink ? ["good", "In the sink"] : ["down", "No snapshot yet"],
    pending: ["up", "Sync pending"], syncing: ["busy", "Syncing"], error: ["bad", "Sync failing"], conflict: ["bad", "Sync conflict"],
  }[sync.state] ?? ["down", sync.state];
}

class Tenants {
  static pageSize = 8;

  cursors = [""]; // where each page seen so far begins
  pager = new Pager("tenant-pages", () => this.refresh());

  refresh = throttled(500, async () => {
    const page = this.pager.page;
    const { tenants, next } = await get("tenants?" + new URLSearchParams({ limit: Tenants.pageSize, after: this.cursors[page] }));
    if (page !== this.pager.page) return;
    if (!tenants.length && page > 0) { // the tenants of this page have been deleted
      this.pager.page--;
      this.refresh();
      return;
    }
    this.cursors[page + 1] = next ?? this.cursors[page];
    this.pager.draw(`Page ${page + 1}`, !!next);
    element("tenants").hidden = !tenants.length;
    drawList(element("tenant-list"), "tenant-row", tenants, (tenant) => `${tenant.id}@${tenant.poolId}`, (part, tenant) => {
      const sync = tenant.syncStatus, [tone, word] = describeSync(sync);
      setText(part("strong"), tenant.id);
      setStatus(part(".state"), tone, word);
      setText(part(".tenant-state"), joined(tenant.poolId, tenant.state, states[tenant.serviceState]?.word.toLowerCase()));
      setText(part(".synced"), sync?.lastSyncAt ? ago(sync.lastSyncAt) : "");
      setText(part(".error-text"), tone === "bad" ? sync.damage ?? sync.errors.toSorted((a, b) => Date.parse(a.timestamp) - Date.parse(b.timestamp)).at(-1)?.message ?? "" : "");
    });
  });
}

const pressures = {
  usage_above_high_watermark: "Usage is above the high watermark.",
  physical_free_below_reserve: "The disk has less free than the reserve.",
};

function drawCache(cache) {
  const share = Math.min(1, cache.usageBytes / Math.max(1, cache.effectiveMaxBytes)), gauge = element("gauge");
  const usage = `${formatSize(cache.usageBytes)} of ${formatSize(cache.effectiveMaxBytes)}`;
  element("cache").hidden = false;
  setText(element("cache-usage"), usage);
  setAttribute(gauge, "aria-valuenow", Math.round(100 * share));
  setAttribute(gauge, "aria-valuetext", usage);
  setAttribute(gauge, "data-tone", cache.pressure ? "bad" : share > cache.lowWatermark ? "up" : "good");
  gauge.firstElementChild.style.width = `${100 * share}%`;
  for (const [name, level] of [["low", cache.lowWatermark], ["high", cache.highWatermark]]) {
    element(name).style.left = `${100 * level}%`;
    setText(element(name).firstChild, `${name} ${percent(level)}`);
  }
  setText(element("cache-error"), cache.measureError ?? pressures[cache.pressure] ?? "");
  drawFactList(element("cache-facts"), {
    "Local copies": `${cache.entries.toLocaleString("en")}, with ${formatSize(cache.reclaimableBytes)} that can go`,
    "Held back": joined(...Object.entries(cache.blockedBytes ?? {}).map(([why, bytes]) => bytes && `${formatSize(bytes)} ${why.replaceAll("_", " ")}`)),
    "Disk": `${formatSize(cache.freeBytes)} free, with a reserve of ${formatSize(cache.reserveBytes)}`,
    "Last eviction": cache.lastEviction && `${ago(cache.lastEviction.startedAt)}: ${cache.lastEviction.message}`,
  });
}

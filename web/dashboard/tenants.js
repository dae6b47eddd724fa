// Nodes, pools, their tenants, and the cache of the tenants' files.

const nodeTones = { serving: "good", draining: "busy", drained: "down", stopped: "up", lost: "bad" };

function drawNodes(nodes) {
  element("nodes").hidden = !nodes.length;
  list(element("node-list"), "node-row", nodes, (node) => node.id, (part, node) => {
    write(part("strong"), node.host);
    mark(part(".state"), nodeTones[node.state], capital(node.state));
    write(part(".address"), joined(node.id.slice(0, 8), node.address, node.self && "this one"));
    write(part(".claims"), count(node.claims, "claim"));
  });
}

function drawPools(pools) {
  element("pools").hidden = !pools.length;
  list(element("pool-list"), "pool-row", pools, (pool) => pool.id, (part, pool) => {
    write(part("strong"), pool.name ?? pool.id);
    write(part(".route"), pool.route ?? pool.image ?? "");
    for (const kind of ["claimed", "reserved", "warm"]) part("." + kind).style.width = `${100 * pool[kind] / Math.max(1, pool.maxSize)}%`;
    write(part(".counts"), joined(`${pool.claimed} claimed`, pool.reserved && `${pool.reserved} reserved`, `${pool.warm} warm`,
      pool.creating && `${pool.creating} being made`, `at most ${pool.maxSize}`, pool.draining && "draining"));
    write(part(".trouble"), pool.error ?? pool.sinkError ?? "");
  });
}

function syncOf(sync) {
  if (!sync) return ["down", "Not synced"];
  if (sync.transfer) return ["busy", `${capital(sync.transfer.direction)} ${percent(sync.transfer.doneBytes / Math.max(1, sync.transfer.totalBytes))}`];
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
    if (!tenants.length && page > 0) { // they have been deleted
      this.pager.page--;
      this.refresh();
      return;
    }
    this.cursors[page + 1] = next ?? this.cursors[page];
    this.pager.draw(`Page ${page + 1}`, !!next);
    element("tenants").hidden = !tenants.length;
    list(element("tenant-list"), "tenant-row", tenants, (tenant) => `${tenant.id}@${tenant.poolId}`, (part, tenant) => {
      const sync = tenant.syncStatus, [tone, word] = syncOf(sync);
      write(part("strong"), tenant.id);
      mark(part(".state"), tone, word);
      write(part(".standing"), joined(tenant.poolId, tenant.state, states[tenant.serviceState]?.word.toLowerCase()));
      write(part(".synced"), sync?.lastSyncAt ? ago(sync.lastSyncAt) : "");
      write(part(".trouble"), tone === "bad" ? sync.damage ?? sync.errors.toSorted((a, b) => Date.parse(a.timestamp) - Date.parse(b.timestamp)).at(-1)?.message ?? "" : "");
    });
  });
}

const pressures = {
  usage_above_high_watermark: "Usage is above the high watermark.",
  physical_free_below_reserve: "The disk has less free than the reserve.",
};

function drawCache(cache) {
  const share = Math.min(1, cache.usageBytes / Math.max(1, cache.effectiveMaxBytes)), gauge = element("gauge");
  const usage = `${size(cache.usageBytes)} of ${size(cache.effectiveMaxBytes)}`;
  element("cache").hidden = false;
  write(element("cache-usage"), usage);
  set(gauge, "aria-valuenow", Math.round(100 * share));
  set(gauge, "aria-valuetext", usage);
  set(gauge, "data-tone", cache.pressure ? "bad" : share > cache.lowWatermark ? "up" : "good");
  gauge.firstElementChild.style.width = `${100 * share}%`;
  for (const [name, level] of [["low", cache.lowWatermark], ["high", cache.highWatermark]]) {
    element(name).style.left = `${100 * level}%`;
    write(element(name).firstChild, `${name} ${percent(level)}`);
  }
  write(element("cache-trouble"), cache.measureError ?? pressures[cache.pressure] ?? "");
  facts(element("cache-facts"), {
    "Local copies": `${cache.entries.toLocaleString("en")}, with ${size(cache.reclaimableBytes)} that can go`,
    "Held back": joined(...Object.entries(cache.blockedBytes ?? {}).map(([why, bytes]) => bytes && `${size(bytes)} ${why.replaceAll("_", " ")}`)),
    "Disk": `${size(cache.freeBytes)} free, with a reserve of ${size(cache.reserveBytes)}`,
    "Last eviction": cache.lastEviction && `${ago(cache.lastEviction.startedAt)}: ${cache.lastEviction.message}`,
  });
}

// Polls the admin port and draws what it says. Everything shown goes through `element`, as text.

/**
 * @typedef {{requests: number, hits: number, misses: number, errors: number}} Results
 * @typedef {{results: Results, latency_counts?: number[]}} Counted
 * @typedef {{route: string, prefix: string | null}} MeterName
 * @typedef {{pool: string, server: string}} ServerName
 * @typedef {{product: string | null, version: string | null}} Software
 * @typedef {Software & {address: string, state: string, last_failure: string | null}} ServerNode
 * @typedef {{state: string, sources: number, sources_left: number, error: string | null}} Copies
 * @typedef {Counted & ServerName & {nodes: ServerNode[], queue: number, drained: boolean, copies: Copies | null}} Server
 * @typedef {Counted & {name: string, protocol: string, address: string, clients: number}} Listener
 * @typedef {{route: string, event: string, count: number}} RouteEvent
 * @typedef {{server: string, pending: number, held: number, needs_flush: boolean, quarantine_seconds: number | null}} Backlog
 * @typedef {{pool?: string, listener?: string, source?: string, stream?: string, settling: boolean,
 *   former_owners: string[], seconds_left: number | null}} Handoff
 * @typedef {{key: string, per_second: number, listener: string, server: string, promoted: boolean}} HotKey
 * @typedef {{role: string, title: string, meter: MeterName | null, server: ServerName | null,
 *   omitted: number, children: Outline[]}} Outline
 * @typedef {object} Status
 * @property {string} version
 * @property {boolean} ready
 * @property {number} uptime_seconds
 * @property {number} workers
 * @property {{generation: number, last_reload_at: number | null, last_reload_error: string | null,
 *   needs_restart: string[]}} config
 * @property {number[]} latency_bounds_seconds
 * @property {Listener[]} listeners
 * @property {(ServerName & {cure: string})[]} restored
 * @property {{warning: string}[]} suspects
 * @property {Handoff[]} handoffs
 * @property {(Counted & MeterName)[]} routes
 * @property {RouteEvent[]} events
 * @property {Server[]} servers
 * @property {{pool: string, name: string, error: string | null}[]} discovery
 * @property {{error: string | null, backlogs: Backlog[]}} journal
 * @typedef {Node | string} Content
 */

const POLL_MILLISECONDS = 1000;
const TIMEOUT_MILLISECONDS = 5000;
/** Rates and percentiles cover this many polls. */
const WINDOW = 5;
const MAX_ROWS = 200;
const NOTHING = "–";

/** The ids under which a sample holds its counters. */
const idOf = {
  listener: (/** @type {{name: string}} */ { name }) => JSON.stringify(["listener", name]),
  meter: (/** @type {MeterName} */ { route, prefix }) => JSON.stringify(["meter", route, prefix]),
  server: (/** @type {ServerName} */ { pool, server }) => JSON.stringify(["server", pool, server]),
  event: (/** @type {RouteEvent} */ { route, event }) => JSON.stringify(["event", route, event]),
};

/** One answer from /status, indexed. */
class Sample {
  /** @param {Status} status */
  constructor(status) {
    this.status = status;
    this.servers = new Map(status.servers.map((server) => [idOf.server(server), server]));
    this.events = new Map(status.events.map((event) => [idOf.event(event), event.count]));
    /** @type {Map<string, Counted>} */
    this.counted = new Map(this.servers);
    status.listeners.forEach((listener) => this.counted.set(idOf.listener(listener), listener));
    status.routes.forEach((meter) => this.counted.set(idOf.meter(meter), meter));
  }
}

/** What happened between two samples. */
class Interval {
  /** @param {Sample} first @param {Sample} last */
  constructor(first, last) {
    this.first = first;
    this.last = last;
  }

  /** @param {(sample: Sample) => number | undefined} read */
  rate(read) {
    const seconds = this.last.status.uptime_seconds - this.first.status.uptime_seconds;
    return Math.max(0, (read(this.last) ?? 0) - (read(this.first) ?? 0)) / seconds;
  }

  /** @param {string[]} ids @param {(counted: Counted) => number | undefined} read */
  totalRate(ids, read) {
    return sum(ids, (id) =>
      this.rate(({ counted }) => {
        const found = counted.get(id);
        return found && read(found);
      }),
    );
  }

  /** Keys a second, hit ratio and errors a second. @param {string[]} ids */
  traffic(ids) {
    const rate = (/** @type {keyof Results} */ name) =>
      this.totalRate(ids, ({ results }) => results[name]);
    const [ratio, errors] = [rate("hits") / (rate("hits") + rate("misses")), rate("errors")];
    return [
      element("span", "", amount(rate("requests"))),
      element("span", "", Number.isNaN(ratio) ? NOTHING : `${(ratio * 100).toFixed(1)}%`),
      element("span", errors > 0 ? "bad" : "", amount(errors)),
    ];
  }

  /** Interpolates within a bucket, as Prometheus does. @param {string[]} ids @param {number} share */
  latency(ids, share) {
    const bounds = [0, ...this.last.status.latency_bounds_seconds];
    const rates = bounds.map((_, index) =>
      this.totalRate(ids, (counted) => counted.latency_counts?.[index]),
    );
    let rank = share * sum(rates, (rate) => rate);
    for (const [index, rate] of rates.entries()) {
      if (rate > 0 && rank <= rate) {
        const [low, high] = bounds.slice(index);
        return high ? duration(low + ((high - low) * rank) / rate) : `> ${duration(low)}`;
      }
      rank -= rate;
    }
    return NOTHING;
  }
}

/** @template T @param {T[]} items @param {(item: T) => number} read */
function sum(items, read) {
  return items.reduce((total, item) => total + read(item), 0);
}

/** @param {number} value */
function amount(value) {
  if (Number.isNaN(value)) return NOTHING;
  return value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
}

/** @param {number} seconds */
function duration(seconds) {
  const units = Object.entries({ d: 86400, h: 3600, min: 60, s: 1, ms: 1e-3 });
  const [unit, size] = units.find(([, size]) => seconds >= size) ?? ["µs", 1e-6];
  return `${amount(seconds / size)} ${unit}`;
}

/** @param {string} tag @param {string} className @param {Content[]} content */
function element(tag, className, ...content) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...content);
  return made;
}

/** @param {string} id */
function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {string} id */
function typedIn(id) {
  return /** @type {HTMLInputElement} */ (byId(id)).value;
}

/** Leaves alone a part in which the reader is selecting text. @param {string} id @param {Content[]} content */
function show(id, ...content) {
  const selection = getSelection();
  if (selection?.isCollapsed === false && byId(id).contains(selection.anchorNode)) return;
  byId(id).replaceChildren(...content);
}

/**
 * @template T
 * @param {string[]} labels The headings of the columns of text.
 * @param {string[]} numbers The headings of the columns of numbers, which follow.
 * @param {T[]} items
 * @param {(item: T) => Content[]} cells
 */
function table(labels, numbers, items, cells) {
  if (items.length === 0) return element("span", "quiet", "none");
  const row = (/** @type {string} */ tag, /** @type {Content[]} */ content) =>
    element(
      "tr",
      "",
      ...content.map((cell, index) => element(tag, index < labels.length ? "" : "number", cell)),
    );
  const rows = items.slice(0, MAX_ROWS).map((item) => row("td", cells(item)));
  if (items.length > MAX_ROWS)
    rows.push(row("td", [`and ${amount(items.length - MAX_ROWS)} more`]));
  return element("table", "", row("th", [...labels, ...numbers]), ...rows);
}

/** @param {ServerNode} node */
function isUp(node) {
  return node.state === "up";
}

/** The state of one server, or how many of several are up. @param {ServerNode[]} nodes */
function health(nodes) {
  const up = nodes.filter(isUp).length;
  const isOut = nodes.every((node) => node.state === "down");
  const tone = isOut ? "bad" : up < nodes.length ? "warn" : "good";
  const count = nodes.length === 0 ? "none known" : `${up} of ${nodes.length} up`;
  const made = element("span", `state ${tone}`, nodes.length === 1 ? nodes[0].state : count);
  made.title = nodes
    .filter((node) => !isUp(node))
    .map(
      (node) =>
        (node.state !== "drained" && node.last_failure) || `${node.address} is ${node.state}`,
    )
    .join("\n");
  return made;
}

/** The tree is drawn once for each config, so that what the reader has folded stays so. */
class RouteTree {
  /** @type {((interval: Interval) => void)[]} */
  updates = [];
  /** How many rows show the same counters. @type {Map<string, number>} */
  uses = new Map();

  /** @param {Status} status @param {{listener: string, route: Outline}[]} outlines */
  constructor(status, outlines) {
    this.generation = status.config.generation;
    const draw = (/** @type {Listener} */ listener) => {
      const label = [
        element("b", "", listener.name),
        element("span", "quiet", `${listener.protocol} on ${listener.address}`),
      ];
      const routes = outlines.filter((outline) => outline.listener === listener.name);
      const children = routes.map(({ route }) => this.route(route));
      return this.branch(label, [idOf.listener(listener)], children, false);
    };
    byId("routes").replaceChildren(...status.listeners.map(draw));
  }

  /** @param {Outline} outline @returns {HTMLElement} */
  route(outline) {
    // A named route is counted on the way to its only child. The two are drawn as one.
    const inner = outline.children.find((child) => child.meter?.prefix === null);
    const { title, server, children, omitted } = inner ?? outline;
    const meter = outline.meter ?? inner?.meter;
    const label = [
      element("span", "role", outline.role),
      element("span", "", inner ? `${outline.title}: ${title}` : title),
    ];
    const isPool = children.length > 0 && children.every((child) => child.server);
    const names = isPool ? children.flatMap((child) => child.server ?? []) : server ? [server] : [];
    const servers = [...new Set(names.map(idOf.server))];
    if (servers.length > 0) label.push(this.health(servers));
    const below = children.map((child) => this.route(child));
    if (omitted > 0) below.push(element("div", "row quiet", `and ${amount(omitted)} more`));
    return this.branch(label, meter ? [idOf.meter(meter)] : servers, below, isPool);
  }

  /** @param {string[]} ids */
  health(ids) {
    const made = element("span", "");
    this.updates.push(({ last }) =>
      made.replaceChildren(health(ids.flatMap((id) => last.servers.get(id)?.nodes ?? []))),
    );
    return made;
  }

  /**
   * @param {Content[]} label
   * @param {string[]} ids The counters whose sum is shown.
   * @param {HTMLElement[]} children
   * @param {boolean} isPool Pools start folded.
   */
  branch(label, ids, children, isPool) {
    const figures = element("span", "figures");
    const counters = ids.join();
    this.uses.set(counters, (this.uses.get(counters) ?? 0) + 1);
    this.updates.push((interval) => {
      figures.classList.toggle("quiet", isPool || this.uses.get(counters) !== 1);
      if (ids.length > 0) figures.replaceChildren(...interval.traffic(ids));
    });
    if (children.length === 0) return element("div", "row", ...label, figures);
    const list = element("ul", "", ...children.map((child) => element("li", "", child)));
    return Object.assign(
      element("details", "", element("summary", "row", ...label, figures), list),
      { open: !isPool },
    );
  }
}

/** @param {Interval} interval */
function showTotals(interval) {
  const { listeners, ready, version, workers, uptime_seconds } = interval.last.status;
  const ids = listeners.map(idOf.listener);
  const [keys, ratio, errors] = interval.traffic(ids);
  const totals = Object.entries({
    "Keys/s": keys,
    "Hit ratio": ratio,
    "Errors/s": errors,
    "Median latency": interval.latency(ids, 0.5),
    "p99 latency": interval.latency(ids, 0.99),
    Clients: amount(sum(listeners, (listener) => listener.clients)),
  });
  show(
    "totals",
    ...totals.map(([name, value]) =>
      element("div", "", element("span", "quiet", name), element("b", "", value)),
    ),
  );
  show(
    "readiness",
    element("span", `state ${ready ? "good" : "warn"}`, ready ? "ready" : "not ready"),
  );
  show("about", `version ${version} · up ${duration(uptime_seconds)} · workers: ${workers}`);
}

/** Each product and version that the nodes are known to run. @param {ServerNode[]} nodes */
function software(nodes) {
  const names = nodes.map((node) => `${node.product ?? ""} ${node.version ?? ""}`.trim());
  return [...new Set(names.filter(Boolean))].join(", ");
}

/** A mark for a server that has restarted with older data. @param {Status} status @param {Server} server */
function restoredMark({ restored }, { pool, server }) {
  const found = restored.find((it) => it.pool === pool && it.server === server);
  return found ? Object.assign(element("span", "bad", " restored"), { title: found.cure }) : "";
}

/** Whether a server has all its copies, if it holds any that are refilled. @param {Server} server */
function wholeness({ copies }) {
  if (!copies) return "";
  const made = element("span", `state ${copies.state === "whole" ? "good" : "warn"}`, copies.state);
  const done = copies.sources - copies.sources_left;
  made.title = copies.error ?? `Has the keys of ${done} of ${copies.sources} servers`;
  return made;
}

/** @param {Interval} interval */
function showServers(interval) {
  const isWell = (/** @type {Server} */ server) =>
    Number(server.nodes.length > 0 && server.nodes.every(isUp));
  const troubledFirst = interval.last.status.servers.toSorted((a, b) => isWell(a) - isWell(b));
  const hasCopies = troubledFirst.some((server) => server.copies);
  const names = ["Pool", "Server", "Runs", "State", ...(hasCopies ? ["Copies"] : [])];
  const numbers = ["Keys/s", "Hit ratio", "Errors/s", "Median", "p99", "Queue"];
  const cells = (/** @type {Server} */ server) => {
    const ids = [idOf.server(server)];
    const latencies = [0.5, 0.99].map((share) => interval.latency(ids, share));
    return [
      server.pool,
      server.server,
      software(server.nodes),
      element(
        "span",
        "",
        server.drained ? element("span", "state warn", "drained") : health(server.nodes),
        restoredMark(interval.last.status, server),
      ),
      ...(hasCopies ? [wholeness(server)] : []),
      ...interval.traffic(ids),
      ...latencies,
      amount(server.queue),
    ];
  };
  show("servers", table(names, numbers, troubledFirst, cells));
}

/** @param {Interval} interval */
function showEvents(interval) {
  const events = interval.last.status.events.filter((event) => event.count > 0);
  const cells = (/** @type {RouteEvent} */ event) => {
    const rate = interval.rate((sample) => sample.events.get(idOf.event(event)));
    return [event.route, event.event, amount(rate), amount(event.count)];
  };
  show("events", table(["Route", "Event"], ["Per second", "Total"], events, cells));
}

/** @param {Status} status */
function showBacklog({ journal }) {
  const backlogs = journal.backlogs.filter(
    (backlog) => backlog.pending + backlog.held > 0 || backlog.needs_flush,
  );
  const cells = (/** @type {Backlog} */ { server, pending, held, needs_flush }) => [
    server,
    needs_flush ? element("span", "bad", "needs a flush") : amount(pending),
    amount(held),
  ];
  show("backlog", table(["Server"], ["Deletes owed", "Keys held"], backlogs, cells));
}

/** @param {Status} status */
function showHandoffs({ handoffs }) {
  const cells = (/** @type {Handoff} */ it) => [
    it.pool ?? it.listener ?? it.source ?? it.stream ?? "",
    it.settling ? "settling" : "moved",
    amount(it.former_owners.length),
    it.seconds_left === null ? "" : duration(it.seconds_left),
  ];
  show("handoffs", table(["Keys of", "State"], ["Former owners", "Time left"], handoffs, cells));
}

/** @param {Status} status */
function showReload({ config: { generation, last_reload_at: at, last_reload_error: error } }) {
  const when =
    at === null
      ? "None since start"
      : `${error ? "Refused" : "Applied"} at ${new Date(at * 1000).toLocaleString()}`;
  show(
    "reload",
    `${when}. Generation ${generation} is serving.`,
    element("pre", "bad", error ?? ""),
  );
}

/** @param {Status} status */
function showProblems({ config, discovery, journal, suspects }) {
  const problems = config.needs_restart.map((name) => `The change to ${name} needs a restart.`);
  if (config.last_reload_error)
    problems.push("The config file was refused, and an older config is serving.");
  if (journal.error) problems.push(`The journal can't be written: ${journal.error}`);
  for (const { server, quarantine_seconds: seconds } of journal.backlogs) {
    if (seconds !== null) problems.push(`${server} is in quarantine for ${seconds} s more.`);
  }
  for (const { pool, name, error } of discovery) {
    if (error) problems.push(`Pool ${pool} keeps its last good servers. ${name}: ${error}`);
  }
  problems.push(...suspects.map(({ warning }) => `The ${warning}.`));
  show("problems", ...problems.map((problem) => element("p", "", problem)));
}

/** Kept only in memory, so it is gone with the tab. */
let token = "";

/** Paths are relative, so that the page also works under a reverse proxy's prefix. @param {string} path */
async function get(path) {
  // A header's characters stand for bytes.
  const bytes = String.fromCharCode(...new TextEncoder().encode(token));
  const headers = new Headers(token ? { Authorization: `Bearer ${bytes}` } : {});
  const response = await fetch(path, {
    headers,
    signal: AbortSignal.timeout(TIMEOUT_MILLISECONDS),
  });
  if (response.status === 401) byId("unlock").hidden = false;
  return response;
}

/** @param {Response} response */
async function refusal(response) {
  if (response.status !== 401) return response.text();
  return token ? "The admin token is wrong." : "Enter the admin token above.";
}

async function showHotKeys() {
  const response = await get("hot-keys");
  if (!response.ok && response.status !== 404)
    return show("hot-keys", element("span", "quiet", await refusal(response)));
  /** @type {HotKey[]} */
  const keys = response.ok ? (await response.json()).keys : [];
  const cells = (/** @type {HotKey} */ hot) => [
    element("span", "", hot.key, element("span", "good", hot.promoted ? " promoted" : "")),
    hot.listener,
    hot.server,
    amount(hot.per_second),
  ];
  show("hot-keys", table(["Key", "Listener", "Server"], ["Per second"], keys, cells));
}

/** @type {Sample[]} */
let samples = [];
/** @type {RouteTree | undefined} */
let tree;

async function refresh() {
  /** @type {Status} */
  const status = await (await get("status")).json();
  const hasRestarted = samples.some(
    (sample) => sample.status.uptime_seconds > status.uptime_seconds,
  );
  if (hasRestarted) [samples, tree] = [[], undefined];
  if (tree?.generation !== status.config.generation)
    tree = new RouteTree(status, await (await get("routes")).json());
  samples = [...samples.slice(-WINDOW), new Sample(status)];
  const interval = new Interval(samples[0], samples[samples.length - 1]);
  [showTotals, showServers, showEvents, ...tree.updates].forEach((update) => update(interval));
  [showBacklog, showHandoffs, showReload, showProblems].forEach((update) => update(status));
  await showHotKeys();
}

async function poll() {
  try {
    if (!document.hidden) await refresh();
    document.body.classList.remove("stale");
  } catch (error) {
    [samples, tree] = [[], undefined];
    document.body.classList.add("stale");
    show("readiness", element("span", "state bad", "unreachable"));
    show(
      "problems",
      element("p", "", `The proxy doesn't answer, so these figures are old. ${error}`),
    );
  }
  setTimeout(poll, POLL_MILLISECONDS);
}

byId("explain").addEventListener("submit", async (event) => {
  event.preventDefault();
  const query = new URLSearchParams({ command: typedIn("command").trim(), key: typedIn("key") });
  const answer = get(`explain?${query}`).then((response) =>
    response.ok ? response.text() : refusal(response),
  );
  byId("explanation").textContent = await answer.catch(String);
});

byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  token = typedIn("token").trim();
  byId("unlock").hidden = true;
});

poll();

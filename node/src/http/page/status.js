// Keys and XIDs are users' text: they reach the page only as text nodes, never as markup.

/** @typedef {Node | string} Content */
/** @typedef {{count: number, oldest_age_ms: number}} Prepared */
/** @typedef {{name: string, role: string, reachable: ?boolean, lag: ?number, url: string}} Member */
/**
 * @typedef {{
 *   shard: string, name: string, role: string, term: number, uid: ?string, version: string,
 *   ready: boolean, disk_low: boolean, applied: number, members: Member[], prepared: Prepared,
 *   prepared_external: Prepared, heuristic_branches: number, lock_waiters: number,
 *   level: number, supported_level: number,
 * }} Status
 */
/** @typedef {{xid: string, state: string, age_ms: number, home: ?{shard: string}, locks: number, waiting: number}} Branch */
/** @typedef {{table: string, key: string, range: boolean}} HeldLock */
/** @typedef {{xid: ?string, waited_ms: number}} Waiter */

const REFRESH_MS = 2000;
const SHOWN_BRANCHES = 20;
const SHOWN_KEYS = 4;
const SHOWN_KEY_LENGTH = 80;

let token = "";

class Refusal extends Error {
  /** @param {{code: string, message: string}} answer */
  constructor({ code, message }) {
    super(message);
    this.code = code;
  }
}

/** @param {string} text in which control and direction characters could hide or reorder the rest */
const printable = (text) =>
  text.replace(/[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu, (found) => `\\u{${found.charCodeAt(0).toString(16)}}`);

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(tag: string, children: Content | Content[], className?: string) => HTMLElement} */
function element(tag, children, className = "") {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...[children].flat().map((child) => (typeof child === "string" ? printable(child) : child)));
  return node;
}

/** @param {(Content | Content[])[]} cells */
const row = (cells) => element("tr", cells.map((cell) => element("td", cell)));
/** @param {string} text */
const code = (text) => element("code", text);
/** @type {(text: string, good: boolean) => HTMLElement} */
const marked = (text, good) => element("span", text, good ? "good" : "bad");

/** @param {string} path */
async function get(path) {
  const response = await fetch(path, { headers: token ? { authorization: `Bearer ${token}` } : {} });
  const body = await response.json();
  if (!response.ok) throw new Refusal(body);
  return body;
}

/** @param {number} ms */
function duration(ms) {
  /** @type {[string, number][]} */
  const units = [["d", 86_400_000], ["h", 3_600_000], ["min", 60_000]];
  const [name, size] = units.find(([, size]) => ms >= 2 * size) ?? ["s", 1000];
  return `${Math.floor(ms / size)} ${name}`;
}

/** @param {HeldLock} lock */
function place({ table, key, range }) {
  const text = `${table}/${key}`;
  const cut = text.length > SHOWN_KEY_LENGTH ? `${text.slice(0, SHOWN_KEY_LENGTH)}…` : text;
  return range ? `${cut} (range)` : cut;
}

/** @type {<T>(items: T[], total: number, describe: (item: T) => string) => HTMLElement[]} */
function firstFew(items, total, describe) {
  const lines = items.slice(0, SHOWN_KEYS).map((item) => code(describe(item)));
  return total > lines.length ? [...lines, element("span", `${total - lines.length} more`, "quiet")] : lines;
}

/** @param {Status} status */
function showStatus(status) {
  document.title = `${printable(status.name)} · xashard`;
  byId("shard").textContent = status.shard;
  byId("identity").textContent =
    `${printable(status.name)} · ${status.role} · term ${status.term} · uid ${status.uid ?? "none"} · version ${status.version}` +
    ` · level ${status.level} of ${status.supported_level}`;

  const kinds = [status.prepared, status.prepared_external];
  const prepared = kinds[0].count + kinds[1].count;
  const state = status.disk_low ? "disk low" : status.ready ? "ready" : "not ready";
  const figures = {
    "State": marked(state, state === "ready"),
    "Prepared branches": prepared.toLocaleString(),
    "Oldest prepared": prepared ? duration(Math.max(...kinds.map((kind) => kind.oldest_age_ms))) : "–",
    "Heuristic branches": status.heuristic_branches.toLocaleString(),
    "Lock waiters": status.lock_waiters.toLocaleString(),
    "Applied event": status.applied.toLocaleString(),
  };
  byId("figures").replaceChildren(
    ...Object.entries(figures).map(([name, value]) => element("div", [element("dt", name), element("dd", value)])),
  );

  byId("members").replaceChildren(
    ...status.members.map(({ name, role, reachable, lag, url }) =>
      row([name, role, reachable === null ? "–" : marked(reachable ? "yes" : "no", reachable), String(lag ?? "–"), code(url)]),
    ),
  );
  byId("members-note").textContent = status.role === "primary" ? "" : "Only the primary knows reachability and lag.";
}

/** @type {(branch: Branch, detail: {keys: HeldLock[], waiters: Waiter[]}) => HTMLElement} */
function branchRow(branch, { keys, waiters }) {
  /** @param {Waiter} waiter */
  const waiter = ({ xid, waited_ms }) => `${xid ?? "a request"} (${duration(waited_ms)})`;
  return row([
    code(branch.xid),
    element("span", branch.state.replace("_", " "), branch.state === "prepared" ? "" : "bad"),
    duration(branch.age_ms),
    branch.home ? `home ${branch.home.shard}` : "external",
    firstFew(keys, branch.locks, place),
    element("div", firstFew(waiters, branch.waiting, waiter), "bad"),
  ]);
}

async function showBranches() {
  /** @type {{branches: Branch[]}} */
  const { branches } = await get("v1/xa");
  // The sort is stable, so each of the two groups stays oldest first.
  const shown = branches.toSorted((a, b) => Math.sign(b.waiting) - Math.sign(a.waiting)).slice(0, SHOWN_BRANCHES);
  /** @param {Branch} branch which may end between the two requests */
  const detail = (branch) => get(`v1/xa/${branch.xid}`).catch(() => ({ keys: [], waiters: [] }));
  const rows = await Promise.all(shown.map(async (branch) => branchRow(branch, await detail(branch))));
  byId("branches").replaceChildren(...rows);
  const hidden = branches.length - shown.length;
  byId("branches-note").textContent =
    hidden > 0 ? `${hidden.toLocaleString()} more: list them with xashard xa list.` : shown.length ? "" : "None.";
}

async function showSlots() {
  /** @type {{shards: Record<string, number>, moving: ?{from: string, to: string, slots: number[]}}} */
  const { shards, moving } = await get("v1/slots");
  /** @param {string} shard */
  const moves = (shard) => {
    if (moving?.from === shard) return `${moving.slots.length} to ${moving.to}`;
    return moving?.to === shard ? `${moving.slots.length} from ${moving.from}` : "–";
  };
  byId("slots").replaceChildren(...Object.entries(shards).map(([shard, count]) => row([shard, String(count), moves(shard)])));
  byId("sharding").hidden = Object.values(shards).every((count) => count === 0);
}

async function refresh() {
  const began = performance.now();
  try {
    showStatus(await get("v1/status"));
    byId("login").hidden = true;
    byId("report").hidden = false;
    await showBranches();
    await showSlots();
    byId("problem").hidden = true;
  } catch (error) {
    const needsToken = error instanceof Refusal && error.code === "UNAUTHORIZED";
    const cause = error instanceof Refusal ? error.message : "The replica does not answer.";
    byId("problem").textContent = needsToken && !token ? "This replica needs a token." : printable(cause);
    byId("problem").hidden = false;
    byId("sharding").hidden = true;
    byId("branches").replaceChildren();
    byId("branches-note").textContent = "Unknown.";
    byId("login").hidden = !needsToken;
    if (needsToken) {
      byId("report").hidden = true;
      return;
    }
  }
  // A long list of branches is costly for the primary, so a slow refresh is also a rare one.
  setTimeout(refresh, Math.max(REFRESH_MS, 5 * (performance.now() - began)));
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  const input = /** @type {HTMLInputElement} */ (byId("token"));
  token = input.value.trim();
  input.value = "";
  byId("login").hidden = true;
  refresh();
});

refresh();

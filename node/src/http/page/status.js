// Keys and XIDs are users' text: they reach the page only as text nodes, never as markup.

const REFRESH_MS = 2000;
const SHOWN_BRANCHES = 20;
const SHOWN_KEYS = 4;
const SHOWN_KEY_LENGTH = 80;

const byId = (id) => document.getElementById(id);
let token = "";

function element(tag, children, className = "") {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...[children].flat());
  return node;
}

const row = (cells) => element("tr", cells.map((cell) => element("td", cell)));
const code = (text) => element("code", text);
const marked = (text, good) => element("span", text, good ? "good" : "bad");

async function get(path) {
  const response = await fetch(path, { headers: token ? { authorization: `Bearer ${token}` } : {} });
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.message), { code: body.code });
  return body;
}

function duration(ms) {
  const units = [["d", 86_400_000], ["h", 3_600_000], ["min", 60_000]];
  const [name, size] = units.find(([, size]) => ms >= 2 * size) ?? ["s", 1000];
  return `${Math.floor(ms / size)} ${name}`;
}

function place({ table, key, range }) {
  const text = `${table}/${key}`;
  const cut = text.length > SHOWN_KEY_LENGTH ? `${text.slice(0, SHOWN_KEY_LENGTH)}…` : text;
  return range ? `${cut} (range)` : cut;
}

function firstFew(items, total, describe) {
  const lines = items.slice(0, SHOWN_KEYS).map((item) => code(describe(item)));
  return total > lines.length ? [...lines, element("span", `${total - lines.length} more`, "quiet")] : lines;
}

function showStatus(status) {
  document.title = `${status.name} · xashard`;
  byId("shard").textContent = status.shard;
  byId("identity").textContent =
    `${status.name} · ${status.role} · term ${status.term} · uid ${status.uid ?? "none"} · version ${status.version}`;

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
      row([name, role, reachable === null ? "–" : marked(reachable ? "yes" : "no", reachable), lag ?? "–", code(url)]),
    ),
  );
  byId("members-note").textContent = status.role === "primary" ? "" : "Only the primary knows reachability and lag.";
}

function branchRow(branch, { keys, waiters }) {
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
  const { branches } = await get("v1/xa");
  // The sort is stable, so each of the two groups stays oldest first.
  const shown = branches.toSorted((a, b) => (b.waiting > 0) - (a.waiting > 0)).slice(0, SHOWN_BRANCHES);
  // A branch may end between the two requests.
  const detail = (branch) => get(`v1/xa/${branch.xid}`).catch(() => ({ keys: [], waiters: [] }));
  const rows = await Promise.all(shown.map(async (branch) => branchRow(branch, await detail(branch))));
  byId("branches").replaceChildren(...rows);
  const hidden = branches.length - shown.length;
  byId("branches-note").textContent =
    hidden > 0 ? `${hidden.toLocaleString()} more: list them with xashard xa list.` : shown.length ? "" : "None.";
}

async function refresh() {
  const began = performance.now();
  try {
    showStatus(await get("v1/status"));
    byId("login").hidden = true;
    byId("report").hidden = false;
    await showBranches();
    byId("problem").hidden = true;
  } catch (error) {
    const needsToken = error.code === "UNAUTHORIZED";
    const cause = error.code ? error.message : "The replica does not answer.";
    byId("problem").textContent = needsToken && !token ? "This replica needs a token." : cause;
    byId("problem").hidden = false;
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
  token = byId("token").value.trim();
  byId("login").reset();
  byId("login").hidden = true;
  refresh();
});

refresh();

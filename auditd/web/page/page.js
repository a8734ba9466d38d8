// Draws /overview. Names and ids are anyone's text, so they only ever become text nodes.

const POLL_MS = 1000;
// A daemon that is frozen accepts the connection and never answers.
const TIMEOUT_MS = 5000;
// From best to worst. Each has a sign, so that colour is never the only cue.
const SIGNS = { waiting: "…", idle: "–", pending: "→", match: "✓", inconclusive: "?", mismatch: "✕" };
const ORDER = Object.keys(SIGNS);
const LEVELS = { error: "mismatch", warning: "inconclusive", info: "idle" };
const EVIDENCE = { tap: "by tap", probe: "by probe", window: "by window" };

const byId = (id) => document.getElementById(id);
const worst = (statuses) => ORDER[Math.max(0, ...statuses.map((s) => ORDER.indexOf(s)))];
const whole = (n) => n.toLocaleString("en");
const brief = (n) => n.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
const plural = (n, noun) => `${whole(n)} ${noun}${n === 1 ? "" : "s"}`;
const clock = (time) => `${new Date(time).toISOString().slice(11, 19)} UTC`;

function duration(seconds) {
  if (seconds < 1) return `${brief(seconds * 1000)} ms`;
  if (seconds < 120) return `${brief(seconds)} s`;
  return seconds < 7200 ? `${brief(seconds / 60)} min` : `${brief(seconds / 3600)} h`;
}

function html(tag, classes, ...children) {
  const node = document.createElement(tag);
  node.className = classes;
  node.append(...children.filter(Boolean));
  return node;
}

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function moment(iso, classes = "") {
  const time = html("time", classes, clock(iso));
  time.dateTime = time.title = iso;
  return time;
}

function badge(status, text = status) {
  const sign = html("span", "sign", SIGNS[status]);
  sign.ariaHidden = "true";
  return html("span", `badge ${status}`, sign, html("span", "word", text));
}

// Plots have a slot for each report, with the newest at the right.

function frame(kind, label, slots, ...shapes) {
  const box = { viewBox: `0 0 ${slots} 100`, preserveAspectRatio: "none" };
  return svg("svg", { ...box, class: `plot ${kind}`, role: "img", "aria-label": label }, ...shapes);
}

function trafficPlot(counts, slots) {
  const top = Math.max(1, ...counts) * 1.15;
  const left = slots - counts.length;
  const steps = counts.map((n, i) => `${left + i + 0.5},${98 - (96 * n) / top}`).join(" ");
  const area = svg("polygon", { points: `${left + 0.5},100 ${steps} ${slots - 0.5},100` });
  return frame("traffic", "recent traffic", slots, area, svg("polyline", { points: steps }));
}

function faultPlot(samples, slots) {
  const top = Math.max(1, ...samples.map((sample) => sample.faults));
  const bars = samples.map(({ faults, status }, i) => {
    const height = faults ? 35 + (65 * faults) / top : status === "inconclusive" ? 35 : 12;
    const x = slots - samples.length + i + 0.12;
    return svg("rect", { class: status, x, y: 100 - height, width: 0.76, height });
  });
  return frame("faults", "recent faults", slots, ...bars);
}

const samplesOf = (point) =>
  point.samples.map(([sent, received, faults, status]) => ({ sent, received, faults, status }));

function figure(label, value, plot) {
  return html("div", "figure", html("span", "", label), html("b", "", value), plot);
}

function traffic(label, counts, view) {
  const rate = counts.length ? `${brief(counts.at(-1) / view.interval)}/s` : "–";
  return figure(label, rate, trafficPlot(counts, view.history));
}

function origin(point, next, view) {
  // Followers with topics are each sent a part, so the busiest is the nearest to the whole.
  const series = next.map((follower) => samplesOf(follower).map((sample) => sample.sent));
  const length = Math.max(...series.map((counts) => counts.length));
  const counts = Array.from({ length }, (_, i) => Math.max(...series.map((s) => s.at(i - length) ?? 0)));
  return html("div", "point origin", html("h3", "", point.name), traffic("traffic", counts, view));
}

function found(kind, count, point, flow) {
  const harmless = ["late", "withdrawn", "discarded"].includes(kind) || (kind === "duplicated" && flow.duplicates === "allow");
  const tone = harmless ? "idle" : kind === "unverified" ? "inconclusive" : "mismatch";
  // Totals never fall, so one has a colour only while it may still count against the point.
  const stands = kind === "unverified" ? point.unresolved : point.overall === "mismatch";
  return html("span", `chip ${stands || !point.status ? tone : "idle"}`, `${whole(count)} ${kind}`);
}

function verified(point, flow) {
  if (!point.verified_until) return null;
  const lag = html("b", point.lag > flow.max_lag && !point.behind ? "behind" : "", `lag ${duration(point.lag)}`);
  lag.title = `A match needs a lag of ${duration(flow.max_lag)} at most`;
  return html("p", "figure verified", html("span", "", "verified to ", moment(point.verified_until)), lag);
}

function standing(point) {
  const counts = [
    point.missing && html("b", "mismatch", `${whole(point.missing)} still missing`),
    point.unresolved && html("b", "inconclusive", `${whole(point.unresolved)} unresolved`),
  ];
  return counts.some(Boolean) && html("p", "standing", ...counts);
}

function receiver(point, flow, view) {
  const samples = samplesOf(point);
  const faults = samples.reduce((sum, sample) => sum + sample.faults, 0);
  const chips = Object.entries(point.found).map(([kind, count]) => found(kind, count, point, flow));
  return html(
    "div",
    `point ${point.status ?? "waiting"}`,
    html("h3", "", point.name, html("small", "", EVIDENCE[point.evidence])),
    traffic("received", samples.map((sample) => sample.received), view),
    figure(`faults in ${duration(view.history * view.interval)}`, whole(faults), faultPlot(samples, view.history)),
    verified(point, flow),
    html("p", "totals", html("span", "", `${whole(point.delivered)} delivered`), ...chips),
    standing(point),
    point.reason && html("p", "reason", point.reason),
  );
}

function hop(point) {
  const status = point.status ?? "waiting";
  const notes = [
    point.latency && `p99 ${duration(point.latency.p99)}`,
    point.in_flight && `${brief(point.in_flight)} in flight`,
  ];
  const lines = notes.filter(Boolean).map((note) => html("span", "", note));
  return html("div", `hop ${status}`, badge(status), html("div", "notes", ...lines));
}

function branch(point, flow, view) {
  const next = flow.points.filter((other) => other.after === point.name);
  const own = point.after === null ? [origin(point, next, view)] : [hop(point), receiver(point, flow, view)];
  const rest = next.map((follower) => branch(follower, flow, view));
  return html("div", "branch", ...own, rest.length && html("div", rest.length > 1 ? "next fan" : "next", ...rest));
}

function fillFlow(card, flow, view) {
  const status = worst(flow.points.map((point) => point.status));
  const overall = worst(flow.points.map((point) => point.overall));
  const earlier = ORDER.indexOf(overall) > Math.max(ORDER.indexOf(status), ORDER.indexOf("match"));
  const [head, diagram] = card.children;
  head.replaceChildren(
    html("h2", "", flow.name),
    badge(status),
    earlier ? html("span", `chip ${overall}`, `overall ${overall}`) : "",
    html("span", "note", `deadline ${duration(flow.deadline)}`),
  );
  diagram.replaceChildren(branch(flow.points.find((point) => point.after === null), flow, view));
}

function message({ id, copies, outcome }) {
  const times = copies > 1 && ` ×${whole(copies)}`;
  return html("span", `message ${outcome ?? ""}`, html("code", "", id), times, outcome && html("small", "", ` ${outcome}`));
}

// Each process is named once, after its messages.
function messages(line) {
  const named = line.messages.filter(({ id }) => id !== null);
  const parts = [...new Set(line.messages.map(({ source }) => source))].flatMap((source) => [
    ...named.filter((one) => one.source === source).map(message),
    source && html("span", "note source", "by ", html("bdi", "", source)),
  ]);
  const rest = line.count - named.reduce((sum, { copies }) => sum + copies, 0);
  const more = named.length ? rest > 0 && `and ${whole(rest)} more` : line.messages.length && "no ids";
  return [...parts, more && html("span", "note", more)];
}

function events(list) {
  const words = ({ event }) => event.replaceAll("_", " ");
  const rows = list.map((one) =>
    html(
      "p",
      "event",
      moment(one.time),
      one.until && html("span", "", "to ", moment(one.until)),
      html("b", "", words(one), one.count && ` ×${whole(one.count)}`),
      ...[one.point, one.probe, one.reason].map((text) => text && html("bdi", "", text)),
    ),
  );
  const summary = html("summary", "", `At that time: ${[...new Set(list.map(words))].join(", ")}`);
  return html("details", "note", summary, ...rows);
}

function finding(line) {
  const tone = line.open ? LEVELS[line.level] : line.outcome === "withdrawn" ? "match" : "idle";
  const closed = !line.open && line.level !== "info";
  const notes = [line.outcome && `(reported as ${line.kind})`, line.reason];
  return html(
    "li",
    "",
    moment(line.timestamp, "note"),
    html(
      "span",
      "kind",
      html("span", `chip ${tone}`, `${whole(line.count)} ${line.outcome ?? line.kind}`),
      closed && html("small", "", " closed"),
    ),
    html("span", "place", html("bdi", "", line.flow), " / ", html("bdi", "", line.point)),
    html(
      "div",
      "messages",
      ...messages(line),
      ...notes.map((note) => note && html("span", "note", note)),
      line.events.length && events(line.events),
    ),
  );
}

// Nodes that stay are left alone, which keeps a reader's selection and scrolling.
function reconcile(parent, items, keyOf, make) {
  const wanted = new Set(items.map(keyOf));
  for (const node of [...parent.children]) if (!wanted.has(node.key)) node.remove();
  const kept = new Map([...parent.children].map((node) => [node.key, node]));
  return items.map((item, i) => {
    const node = kept.get(keyOf(item)) ?? Object.assign(make(item), { key: keyOf(item) });
    if (parent.children[i] !== node) parent.insertBefore(node, parent.children[i] ?? null);
    return node;
  });
}

function draw(view) {
  const blank = () => html("section", "card flow", html("div", "head"), html("div", "diagram"));
  const cards = reconcile(byId("flows"), view.flows, (flow) => flow.name, blank);
  cards.forEach((card, i) => fillFlow(card, view.flows[i], view));
  reconcile(byId("findings"), view.findings, (line) => JSON.stringify(line), finding);
  byId("no-findings").hidden = view.findings.length > 0;
  byId("hidden").hidden = !view.hidden;
  byId("hidden").textContent = `${plural(view.hidden, "more flow")}, none of them worse than these. “bus-auditd status” lists them all.`;
  const counts = { ...view.statuses, waiting: view.unreported };
  const present = [...ORDER].reverse().filter((status) => counts[status]);
  byId("tally").replaceChildren(...present.map((s) => badge(s, `${whole(counts[s])} ${s}`)));
  const last = view.last_report ? `last report ${clock(view.last_report)}` : "no report yet";
  const cluster = view.cluster ? ` · cluster ${view.cluster.name}, ${plural(view.cluster.daemons.length, "daemon")}` : "";
  byId("updated").textContent = `${last} · every ${duration(view.interval)}${cluster}`;
}

function verdict(view) {
  const problem = view.cluster?.problem;
  if (problem && (view.stale || view.unreported)) return ["inconclusive", "Inconclusive", `The cluster has a problem: ${problem}.`];
  if (view.stale) {
    return ["stale", "Reports have stopped", "The daemon answers, but is not auditing. All below is out of date."];
  }
  let status = worst(Object.keys(view.statuses));
  if (view.unreported && !["mismatch", "inconclusive"].includes(status)) status = "waiting";
  const hops = Object.values(view.statuses).reduce((a, b) => a + b, view.unreported);
  const share = `${whole(view.statuses[status] ?? view.unreported)} of ${plural(hops, "hop")}`;
  const words = {
    mismatch: ["Mismatch", `The last report found faults on ${share}.`],
    inconclusive: ["Inconclusive", `The auditor cannot vouch for ${share}.`],
    match: ["Match", "The last report found no fault."],
    pending: ["Pending", "Messages are in flight, and await their verdict."],
    idle: ["Idle", "There was no traffic to judge."],
    waiting: ["Waiting", `There is no report yet for ${share}.`],
  };
  const [title, detail] = words[status];
  const marred = view.flows.some((flow) => flow.points.some((point) => point.overall === "mismatch"));
  return [status, title, marred && status !== "mismatch" ? `${detail} Earlier reports found faults.` : detail];
}

function announce(state, title, detail) {
  document.body.dataset.state = state;
  document.title = `${title} · bus-auditd`;
  byId("summary").className = state;
  // A screen reader speaks each change of these.
  if (byId("verdict").textContent !== title) byId("verdict").textContent = title;
  if (byId("detail").textContent !== detail) byId("detail").textContent = detail;
}

let drawn = null;
let answered = null;

async function refresh() {
  try {
    const response = await fetch("overview", { signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (!response.ok) throw new Error(response.statusText);
    const text = await response.text();
    const view = JSON.parse(text);
    if (text !== drawn) draw(view);
    [drawn, answered] = [text, Date.now()];
    announce(...verdict(view));
  } catch (error) {
    console.warn(error);
    const since = answered ? `No answer since ${clock(answered)}, so all below is out of date. ` : "";
    announce("unreachable", "The daemon is unreachable", `${since}Still trying.`);
  }
  setTimeout(refresh, POLL_MS);
}

refresh();

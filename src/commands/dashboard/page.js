// Draws state.json once a second. All text goes in as text nodes, so no name can become markup.
"use strict";

const SAMPLES = 180;

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), className && { className });
  made.append(...children.map((child) => child ?? "–"));
  return made;
}

// Leaves a part alone while it is the same, so that its text can be selected.
function show(id, ...children) {
  const [place, next] = [document.getElementById(id), element("div", "", ...children)];
  if (place.innerHTML !== next.innerHTML) place.replaceChildren(...next.childNodes);
}

function size(bytes) {
  if (bytes == null) return null;
  const power = Math.min(6, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${+(bytes / 1024 ** power).toFixed(1)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power]}`;
}

function timeLeft(seconds) {
  if (seconds == null) return "not known yet";
  const [unit, length] = [["h", 3600], ["min", 60]].find(([, span]) => seconds >= 2 * span) ?? ["s", 1];
  return `about ${Math.ceil(seconds / length)} ${unit}`;
}

function bar(value, max, text) {
  return element("span", "", max ? Object.assign(element("progress"), { max, value }) : "", text);
}

function table(headings, rows, ifEmpty) {
  if (!rows?.length) return element("p", "quiet", rows ? ifEmpty : "Not known at present.");
  const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
  return element("table", "", row("th", headings), ...rows.map((cells) => row("td", cells)));
}

function chart(samples, fields, format) {
  const drawn = (tag, attributes) => {
    const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
    Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
    return made;
  };
  const top = Math.max(0, ...samples.flatMap((sample) => Object.values(fields).map((field) => sample[field])));
  const picture = drawn("svg", { viewBox: `0 -2 ${SAMPLES} 104`, preserveAspectRatio: "none" });
  const legend = Object.entries(fields).map(([kind, field]) => {
    const steps = samples.map((sample, at) => {
      const point = `${SAMPLES - samples.length + at},${100 - (100 * sample[field]) / (top || 1)}`;
      return sample[field] == null ? "" : `${samples[at - 1]?.[field] == null ? `M${point}` : ""}L${point}`;
    });
    picture.append(drawn("path", { class: kind, d: steps.join("") }));
    const last = samples.at(-1)?.[field];
    return element("span", kind, `${kind}s: ${last == null ? "none" : format(last)}`);
  });
  return [element("p", "", ...legend), picture, element("p", "quiet", `The last three minutes, from 0 to ${format(top)}`)];
}

function showHealth(isHealthy, title, ...details) {
  document.getElementById("health").className = isHealthy ? "healthy" : "";
  document.title = `casfs: ${title}`;
  show("health", element("h1", "", title), ...details);
}

function draw({ status, margins, jobs, snapshots, quotas, samples }) {
  const paths = status.broken_paths.map(({ from, to }) => `${from} cannot reach ${to}`);
  const shape = (layout) => `${layout.width} nodes, any ${layout.k} of which give it back`;
  const facts = [
    margins,
    status.total_bytes != null && `${size(status.free_bytes)} of ${size(status.total_bytes)} is free.`,
    status.layout && `Each block is on ${shape(status.layout)}.`,
    status.next_layout && `That is changing to ${shape(status.next_layout)}.`,
  ];
  const notes = [...status.problems, ...status.warnings, ...paths].map((note) => element("li", "", note));
  showHealth(status.healthy, `Cluster ${status.cluster} ${status.healthy ? "is healthy" : "needs attention"}`,
    element("ul", "", ...notes), element("p", "", facts.filter(Boolean).join(" ")));

  show("throughput", ...chart(samples, { read: "read_bytes_s", write: "written_bytes_s" }, (bytes) => `${size(bytes)}/s`));
  show("latency", ...chart(samples, { read: "read_ms", write: "write_ms" }, (ms) => `${ms.toFixed(2)} ms`));
  const nodes = [...status.nodes].sort((one, other) => (one.zone ?? "").localeCompare(other.zone ?? ""));
  show("nodes", table(["Zone", "Node", "State", "Role", "Address", "Stored", "Disk"], nodes.map((node) => [
    node.zone, node.name, node.up ? (node.missing_elements ? "repairing" : "up") : element("span", "bad", "down"),
    node.role, node.address, size(node.stored_bytes),
    node.up ? bar(node.total_bytes - node.free_bytes, node.total_bytes, `${size(node.free_bytes)} free`) : null,
  ])));
  show("jobs", table(["Work", "Left", "Time left"], Object.entries(jobs).map(([name, job]) =>
    [name, bar(job.most - job.left, job.most, job.left), timeLeft(job.seconds_left)]), "Nothing is being repaired or moved."));
  show("mounts", table(["Where", "Key", "State"], status.leader && status.clients.map((client) =>
    [client.mount, client.key, client.connected ? "connected" : "away"]), "The volume is not mounted."));
  show("snapshots", table(["Name", "Taken", "Deleting frees"], snapshots && [...snapshots].reverse().map((snapshot) =>
    [snapshot.name, snapshot.time, size(snapshot.freed_bytes)]), "There are no snapshots."));
  const use = (used, limit, format) => bar(used, limit, limit == null ? format(used) : `${format(used)} of ${format(limit)}`);
  show("quotas", table(["Folder", "Size", "Files"], quotas?.map((quota) =>
    [quota.path, use(quota.used_bytes, quota.limit_bytes, size), use(quota.used_files, quota.limit_files, String)]), "There are no quotas."));
}

async function refresh() {
  const state = await fetch("state.json", { signal: AbortSignal.timeout(5000) }).then((response) => response.json()).catch(() => null);
  setTimeout(refresh, 1000);
  if (state) draw(state);
  else showHealth(false, "The dashboard does not answer", element("p", "", "What is below is out of date. Run `casfs dashboard` again."));
}

refresh();

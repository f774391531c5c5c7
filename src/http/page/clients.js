// This node's Redis clients, and their slow commands.

import { byId, clock, element, fill, whole } from "./dom.js";

/** @type {(id: string, rows: string[][]) => void} */
function showTable(id, rows) {
  fill(byId(id), ...rows.map((cells) => element("tr", "", ...cells.map((cell) => element("td", "", cell)))));
  /** @type {HTMLElement} */ (byId(id).parentElement).hidden = rows.length === 0;
  byId(`no-${id}`).hidden = rows.length > 0;
}

/** @type {(clients: import("./api.js").Clients) => void} */
export function showClients({ groups, slow_commands: slow }) {
  showTable("clients", groups.map(({ host, user, library, name, connections, subscribers }) => [
    [host, name].filter(Boolean).join(" · "),
    user,
    library || "–",
    whole(connections) + (subscribers ? ` · ${whole(subscribers)} subscribed` : ""),
  ]));
  showTable("slow", slow.map(({ time_ms: time, command, client, took_us: took }) => [
    clock(time),
    command,
    client,
    `${whole(took / 1000)} ms`,
  ]));
}

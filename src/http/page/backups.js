// The backups that the cluster takes by itself.

import { byId, bytes, element, fill, span, toned, whole } from "./dom.js";

/** @type {(backup: import("./api.js").Backups | null) => void} */
export function showBackups(backup) {
  if (!backup) {
    const advice = "None are scheduled. Set backup.dir or backup.command.";
    fill(byId("backups"), element("p", "quiet", advice));
    return;
  }
  const { last, age_ms: age, every_ms: every, running_on: running, failure } = backup;
  const tone = age > 2 * every ? "bad" : failure || !last ? "warn" : "good";
  const about = last ? ` ${last.name} by ${last.node}: ${whole(last.keys)} keys, ${bytes(last.bytes)}` : "";
  fill(
    byId("backups"),
    element("p", "", toned(element("span", "tag", last ? `${span(age)} old` : "none yet"), tone), about),
    element("p", "quiet", `One is due every ${span(every)}.`, running ? ` ${running} is taking one.` : ""),
    ...(failure ? [element("p", "failure", `The last attempt failed on ${failure}`)] : []),
  );
}

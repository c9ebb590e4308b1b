// The daemon's surroundings: its links to the sensors, its disk, and the passes that it has stored.

import { bytes, duration, utc } from "./format.js";
import { addRow, button, element } from "./tables.js";

const ago = (seconds) => (seconds < 1.5 ? "now" : `${duration(Math.round(seconds))} ago`);

function conditionOf({ connected, silent_s: silentS }, staleAfterS) {
  if (!connected) return ["bad", "disconnected"];
  if (!Number.isFinite(silentS)) return ["doubtful", "nothing yet"];
  return silentS > staleAfterS
    ? ["doubtful", `silent for ${duration(Math.round(silentS))}`]
    : ["good", "receiving"];
}

export function showStation(section, { status, sensors, sensor_ages_s: agesS, stale_after_s: staleAfterS }) {
  const { disk, links = [] } = status ?? {};
  section.hidden = !disk && !links.length;
  section.querySelector("p").textContent = disk
    ? `${bytes(disk.free_mb * 1e6)} free of ${bytes(disk.total_mb * 1e6)}`
    : "";
  Object.assign(section.querySelector("meter"), {
    hidden: !disk,
    value: 1 - disk?.free_mb / disk?.total_mb || 0,
  });
  const table = section.querySelector("table");
  table.replaceChildren();
  for (const link of links) {
    const body = table.createTBody();
    const [className, condition] = conditionOf(link, staleAfterS);
    addRow(body, link.endpoint, element("span", `● ${condition}`, { className }));
    const heard = link.sensors.flatMap((name) => {
      const ageS = agesS[sensors.indexOf(name)];
      const text = `${name}: ${ageS === undefined ? "unused" : ago(ageS)}`.replaceAll(" ", "\u00a0");
      return [" · ", element("span", text, { className: ageS <= staleAfterS ? "" : "doubtful" })];
    });
    if (heard.length) addRow(body, heard.slice(1)).cells[0].colSpan = 2;
  }
}

export const addressOf = (pass) => `page/passes/${encodeURIComponent(pass)}`;

/** `open` is called with the name of a pass that the user picks. */
export function showPasses(section, passes, shown, open) {
  section.hidden = !passes.length;
  section.querySelector("p").textContent = "newest first, with the time of writing in UTC";
  const table = section.querySelector("table");
  table.replaceChildren();
  for (const { name, changed_s: changedS, complete, packets, files } of passes) {
    const links = Object.entries(files).flatMap(([file, size]) => [
      element("a", file, { href: `${addressOf(name)}/files/${file}`, download: "", title: bytes(size) }),
      " ",
    ]);
    const outcome = complete === null ? "open" : complete ? "complete" : "incomplete";
    const found = packets === null ? "" : `${packets} packet${packets === 1 ? "" : "s"}`;
    const cells = [button(name, () => open(name)), utc(changedS).slice(5, 16), outcome, found, links];
    addRow(table.createTBody(), ...cells).classList.toggle("shown", name === shown);
  }
}

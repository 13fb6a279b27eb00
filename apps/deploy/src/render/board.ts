import { print } from "@homelab-deploy/command-line";
import type { FleetEvent } from "@homelab-deploy/fleet";
import { plural } from "@homelab-deploy/protocol";
import { printJson } from "./json.ts";
import { formatWarning, printWarnings } from "./messages.ts";
import { Region } from "./region.ts";
import { clip, isTerminal, paint } from "./style.ts";
import type { View } from "./view.ts";

/** One look at something that is watched. */
export interface Snapshot {
  text(): string;
  /** The same with what matters most on top, for a terminal that is too short. */
  urgentFirst?(): string;
  /** Equal for two snapshots in which only time has passed. */
  state: string;
  json: object;
}

export interface Board extends View {
  update(snapshot: Snapshot): void;
}

/** A terminal shows the latest snapshot. A pipe gets each one in which something has changed. */
export function openBoard(json: boolean): Board {
  if (!json && isTerminal(process.stdout)) return liveBoard(new Region(process.stdout));
  let printed: string | undefined;
  return {
    show: printWarnings,
    close: () => {},
    update(snapshot) {
      if (snapshot.state === printed) return;
      printed = snapshot.state;
      if (json) printJson(snapshot.json);
      else print(`== ${timeOfDay()}\n${snapshot.text()}\n`);
    },
  };
}

function liveBoard(region: Region): Board {
  return {
    show(event: FleetEvent) {
      if (event.type === "warning") region.scroll([formatWarning(event.message, process.stdout)]);
    },
    close: () => region.close(),
    update({ text, urgentFirst = text }) {
      const { columns, rows } = region.size;
      const room = Math.max(1, rows - 3);
      const usual = text().split("\n");
      const lines = usual.length <= room ? usual : urgentFirst().split("\n");
      const hidden = lines.length > room ? `… ${plural(lines.length - room, "more line")}` : "";
      const frame = [...lines.slice(0, room), hidden, paint("dim", `As of ${timeOfDay()}. Ctrl-C ends this.`)];
      region.draw(frame.map((line) => (Bun.stringWidth(line) > columns ? clip(Bun.stripANSI(line), columns) : line)));
    },
  };
}

function timeOfDay(): string {
  return new Date().toTimeString().slice(0, 8);
}

import type { Gate } from "../lab/gate.ts";
import type { Lab } from "../lab/lab.ts";

/** A note starts with its kind. The health check fails on "bad". */
export const KINDS = ["sound", "sound", "sound", "bad", "bad", "unbuildable", "bad activation"];

export const isIll = (note: string) => note.startsWith("bad");

/** Pushes a system whose build passes through a gate. */
export function commitOf(lab: Lab, kind: string, note: string, gate: Gate) {
  return lab.repo.commit({
    note,
    build: `${gate.script}; exit ${kind === "unbuildable" ? 1 : 0}`,
    activate: kind === "bad activation" ? "exit 2" : "sleep 0.2",
  });
}

/** A system that cannot be built is never downloaded, so the cache would be away for nothing. */
export function suitedTo(strikes: { name: string }[], kind: string) {
  return kind === "unbuildable" && strikes[0].name === "keep the cache away" ? "sound" : kind;
}

import { BusProblem, type BusSettings } from "@homelab-deploy/protocol";
import { Connection } from "./connection.ts";

/** Throws unless a new connection opens and may hear one of `subjects`. An old one survives most firewall and key mistakes. */
export async function proveConnection(settings: BusSettings, subjects: string[]): Promise<void> {
  const denied = new Set<string>();
  const connection = await Connection.open(settings, ({ subject }) => denied.add(subject));
  try {
    for (const subject of subjects) connection.subscribe(subject, () => {});
    const answered = await Promise.race([connection.flush(), connection.lost.then(() => false)]);
    if (!answered) throw new BusProblem("NATS closed the new connection.");
    if (subjects.every((subject) => denied.has(subject)))
      throw new BusProblem(`NATS denies this key ${subjects.join(", ")}.`);
  } finally {
    connection.close();
  }
}

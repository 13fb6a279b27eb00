import type { BusEvent } from "@homelab-deploy/bus";
import type { Log } from "@homelab-deploy/command-line";

export function connectionLogger(log: Log): (event: BusEvent) => void {
  let lastFailure = "";
  const deniedSubscriptions = new Set<string>();
  return (event) => {
    if (event.type === "connected") log.info("connected", { server: event.server });
    if (event.type === "disconnected") log.warn("disconnected", { message: event.reason });
    // A long outage is one line, not one per attempt.
    if (event.type === "failed" && event.reason !== lastFailure) log.error("connect_failed", { message: event.reason });
    if (event.type === "disconnected") deniedSubscriptions.clear();
    if (event.type === "denied" && !deniedSubscriptions.has(event.subject)) {
      if (event.operation === "subscription") deniedSubscriptions.add(event.subject);
      const message = `NATS denies this key the ${event.operation}. Allow the subject in the server's permissions.`;
      log.error(`${event.operation}_denied`, { subject: event.subject, message });
    }
    lastFailure = event.type === "failed" ? event.reason : "";
  };
}

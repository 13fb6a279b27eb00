import type { Bus } from "@homelab-deploy/bus";
import {
  type Announcement,
  cleanText,
  type ErrorCode,
  type Fault,
  RateFault,
  type Reply,
} from "@homelab-deploy/protocol";

/** Everything that a listener publishes goes through here. */
export class Responder {
  /** When the connection last came back. Clients lose theirs to the same outages. */
  reconnectedAt = -Infinity;
  readonly refusals = new Map<ErrorCode, number>();

  constructor(
    private readonly bus: Bus,
    private readonly hostname: string,
  ) {
    let lost = false;
    bus.observe(({ type }) => {
      if (type === "disconnected" || type === "failed") lost = true;
      if (type === "connected" && lost) this.reconnectedAt = performance.now();
    });
  }

  get connected(): boolean {
    return this.bus.connected;
  }

  send(replyTo: string, reply: Reply): void {
    this.bus.publish(replyTo, { hostname: this.hostname, ...reply });
  }

  reject(replyTo: string, fault: Fault): void {
    this.refusals.set(fault.code, (this.refusals.get(fault.code) ?? 0) + 1);
    const retry_after_ms = fault instanceof RateFault ? fault.retryAfterMs : undefined;
    this.send(replyTo, { status: "rejected", error: fault.code, message: cleanText(fault.message), retry_after_ms });
  }

  announce(replyTo: string, announcement: Announcement): void {
    this.bus.publish(replyTo, announcement);
  }

  /** Whether the server has all that was sent. */
  confirm(): Promise<boolean> {
    return this.bus.flush();
  }
}

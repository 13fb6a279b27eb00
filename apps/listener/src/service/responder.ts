import { type Bus, HEADER_BYTES } from "@homelab-deploy/bus";
import {
  type Announcement,
  cleanText,
  type ErrorCode,
  type Fault,
  isFinal,
  RateFault,
  type Reply,
} from "@homelab-deploy/protocol";
import { bytesOf, fitReply } from "./fit.ts";

/** Everything that a listener publishes goes through here. */
export class Responder {
  constructor(
    private readonly bus: Bus,
    readonly hostname: string,
    readonly refusals: Map<ErrorCode, number> = new Map(),
    /** When the connection last came back. Clients lose theirs to the same outages. */
    readonly reconnectedAt: () => number = watchReconnects(bus),
    /** The digest of the request that is being answered. A job that an old listener has admitted has none. */
    readonly digest: string | undefined = undefined,
  ) {}

  /** The same, under the name by which the host was asked. */
  named(hostname: string = this.hostname): Responder {
    return new Responder(this.bus, hostname, this.refusals, this.reconnectedAt, this.digest);
  }

  /** The same, signing for this request. */
  answering(digest: string | undefined): Responder {
    return new Responder(this.bus, this.hostname, this.refusals, this.reconnectedAt, digest);
  }

  get connected(): boolean {
    return this.bus.connected;
  }

  /** How many bytes of a reply one message holds. */
  get room(): number {
    return this.bus.maxPayload - HEADER_BYTES - bytesOf({ hostname: this.hostname });
  }

  send(replyTo: string, reply: Reply): void {
    for (const part of fitReply(reply, this.room))
      this.bus.publish(replyTo, { hostname: this.hostname, ...part }, isFinal(part) ? this.digest : undefined);
  }

  reject(replyTo: string, fault: Fault): void {
    this.refusals.set(fault.code, (this.refusals.get(fault.code) ?? 0) + 1);
    const retry_after_ms = fault instanceof RateFault ? fault.retryAfterMs : undefined;
    this.send(replyTo, { status: "rejected", error: fault.code, message: cleanText(fault.message), retry_after_ms });
  }

  announce(replyTo: string, announcement: Announcement & { nonce: string }): void {
    this.bus.publish(replyTo, announcement, this.digest);
  }

  /** Whether the server has all that was sent. */
  confirm(): Promise<boolean> {
    return this.bus.flush();
  }
}

function watchReconnects(bus: Bus): () => number {
  let [lost, at] = [false, -Infinity];
  bus.observe(({ type }) => {
    if (type === "disconnected" || type === "failed") lost = true;
    if (type === "connected" && lost) at = performance.now();
  });
  return () => at;
}

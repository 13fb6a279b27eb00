import { setTimeout as sleep } from "node:timers/promises";
import { type BusSettings, messageOf } from "@homelab-deploy/protocol";
import { backoffMs } from "./backoff.ts";
import { Connection, type Delivery, type Denial } from "./connection.ts";

export type BusEvent =
  | { type: "connected"; server: string }
  | { type: "disconnected"; reason: string }
  | { type: "failed"; reason: string }
  | ({ type: "denied" } & Denial);

interface Subscription {
  subject: string;
  receive: (delivery: Delivery) => void;
  cancel?: () => void;
}

/** A connection that lasted this long was a good one, so the backoff starts over. */
const STABLE_MS = 5000;
const RESUBSCRIBE_MS = 5000;

/** A link to NATS that comes back for ever, with its subscriptions. */
export class Bus {
  /** The key of the latest connection. */
  publicKey = "";
  private connection: Connection | undefined;
  private readonly subscriptions = new Set<Subscription>();
  private readonly observers = new Set<(event: BusEvent) => void>();
  private readonly closing = new AbortController();

  constructor(private readonly settings: BusSettings) {}

  get connected(): boolean {
    return this.connection !== undefined;
  }

  /** Connects now or throws why not. */
  async connect(): Promise<void> {
    await this.open();
    void this.keepConnected();
  }

  /** Connects in the background, however long NATS or the key takes to appear. */
  start(): void {
    void this.keepConnected();
  }

  get server(): string {
    return this.connection?.server ?? "";
  }

  observe(observer: (event: BusEvent) => void): () => void {
    this.observers.add(observer);
    return () => this.observers.delete(observer);
  }

  subscribe(subject: string, receive: (delivery: Delivery) => void): () => void {
    const subscription: Subscription = { subject, receive, cancel: this.connection?.subscribe(subject, receive) };
    this.subscriptions.add(subscription);
    return () => {
      this.subscriptions.delete(subscription);
      subscription.cancel?.();
    };
  }

  /** Nothing is queued: without a connection this returns false. With a request's digest, it is signed as the answer. */
  publish(subject: string, message: object, answers?: string): boolean {
    return this.connection?.publish(subject, message, answers) ?? false;
  }

  /** Publishes a signed request, and has the server say on its reply subject if nobody listens. */
  request(subject: string, request: { reply_to: string }): boolean {
    return this.connection?.request(subject, request) ?? false;
  }

  async flush(): Promise<boolean> {
    return (await this.connection?.flush()) ?? false;
  }

  close(): void {
    this.closing.abort();
    this.connection?.close();
    this.connection = undefined;
  }

  private async open(): Promise<void> {
    const connection = await Connection.open(this.settings, (denial) => this.onDenied(denial));
    if (this.closing.signal.aborted) return connection.close();
    this.connection = connection;
    this.publicKey = connection.key.publicKey;
    for (const each of this.subscriptions) each.cancel = connection.subscribe(each.subject, each.receive);
    void connection.lost.then(() => connection.close());
    if (this.subscriptions.size > 0 && !(await connection.flush())) return;
    this.emit({ type: "connected", server: connection.server });
  }

  /** Permissions can be mended with a reload of the server, which tells its clients nothing. */
  private onDenied(denial: Denial): void {
    const { connection } = this;
    this.emit({ type: "denied", ...denial });
    if (denial.operation !== "subscription") return;
    const retry = (): void => {
      if (!connection || connection !== this.connection) return;
      for (const each of [...this.subscriptions].filter(({ subject }) => subject === denial.subject)) {
        each.cancel?.();
        each.cancel = connection.subscribe(each.subject, each.receive);
      }
    };
    setTimeout(retry, RESUBSCRIBE_MS).unref();
  }

  private async keepConnected(): Promise<void> {
    const { signal } = this.closing;
    for (let failures = 0; !signal.aborted; failures++) {
      try {
        if (!this.connection) await this.open();
        const since = performance.now();
        const reason = (await this.connection?.lost) ?? "";
        this.connection = undefined;
        if (performance.now() - since > STABLE_MS) failures = 0;
        this.emit({ type: "disconnected", reason });
      } catch (error) {
        this.emit({ type: "failed", reason: messageOf(error) });
      }
      await sleep(backoffMs(failures), undefined, { signal }).catch(() => {});
    }
  }

  private emit(event: BusEvent): void {
    if (this.closing.signal.aborted) return;
    for (const observer of this.observers) observer(event);
  }
}

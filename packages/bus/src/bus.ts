import { setTimeout as sleep } from "node:timers/promises";
import { type BusSettings, messageOf } from "@homelab-deploy/protocol";
import { backoffMs } from "./backoff.ts";
import { Connection, type Delivery, type Denial } from "./connection.ts";
import { DEFAULT_MAX_PAYLOAD } from "./payload.ts";

export type BusEvent =
  | { type: "connected"; server: string }
  | { type: "disconnected"; reason: string }
  | { type: "failed"; reason: string }
  | ({ type: "denied" } & Denial);

interface Subscription {
  subject: string;
  receive: (delivery: Delivery) => void;
  queue: string | undefined;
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
  /** The subscriptions that this connection was denied, each with the timer of its next try. */
  private readonly denied = new Map<string, NodeJS.Timeout>();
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

  /** The most that the server takes in one message, headers included. Publishing more throws. */
  get maxPayload(): number {
    return this.connection?.maxPayload ?? DEFAULT_MAX_PAYLOAD;
  }

  /** The subjects that NATS does not let this key hear. Each is tried again first, so the answer is the present one. */
  async deniedSubjects(): Promise<string[]> {
    await Promise.all([...this.denied.keys()].map((subject) => this.resubscribe(subject)));
    return [...this.denied.keys()].sort();
  }

  observe(observer: (event: BusEvent) => void): () => void {
    this.observers.add(observer);
    return () => this.observers.delete(observer);
  }

  /** Of the subscribers in one `queue` group, only one gets each message. */
  subscribe(subject: string, receive: (delivery: Delivery) => void, queue?: string): () => void {
    const subscription: Subscription = {
      subject,
      receive,
      queue,
      cancel: this.connection?.subscribe(subject, receive, queue),
    };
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
    for (const timer of this.denied.values()) clearTimeout(timer);
    this.denied.clear();
    this.publicKey = connection.key.publicKey;
    for (const each of this.subscriptions) each.cancel = connection.subscribe(each.subject, each.receive, each.queue);
    void connection.lost.then(() => connection.close());
    if (this.subscriptions.size > 0 && !(await connection.flush())) return;
    this.emit({ type: "connected", server: connection.server });
  }

  /**
   * A reload of the server may grant the permission without telling its clients, so a denied subscription is retried.
   */
  private onDenied(denial: Denial): void {
    const { operation, subject } = denial;
    this.emit({ type: "denied", ...denial });
    if (operation !== "subscription") return;
    clearTimeout(this.denied.get(subject));
    this.denied.set(subject, setTimeout(() => this.resubscribe(subject), RESUBSCRIBE_MS).unref());
  }

  private async resubscribe(subject: string): Promise<void> {
    const { connection } = this;
    if (!connection) return;
    const timer = this.denied.get(subject);
    for (const each of [...this.subscriptions].filter((each) => each.subject === subject)) {
      each.cancel?.();
      each.cancel = connection.subscribe(subject, each.receive, each.queue);
    }
    // NATS reports denials but never success. If the timer is unchanged after the flush, no new denial has come.
    if (!(await connection.flush()) || this.denied.get(subject) !== timer) return;
    clearTimeout(timer);
    this.denied.delete(subject);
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

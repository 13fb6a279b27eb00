import { setImmediate } from "node:timers/promises";
import { type BusSettings, messageOf } from "@homelab-deploy/protocol";
import { type NatsConnection, PermissionViolationError } from "@nats-io/transport-node";
import { dial } from "./dial.ts";
import { type Key, readKey } from "./key.ts";

export interface Delivery {
  subject: string;
  bytes: Uint8Array;
  /** The server's word that nobody subscribes to what was published with this reply subject. */
  nobodyListens: boolean;
}

export interface Denial {
  operation: "publish" | "subscription";
  subject: string;
}

const NO_RESPONDERS = 503;

/** One connection, from its opening to its loss. */
export class Connection {
  /** Resolves, with the reason, once the connection is of no more use. */
  readonly lost: Promise<string>;

  static async open(settings: BusSettings, onDenied: (denial: Denial) => void): Promise<Connection> {
    const key = await readKey(settings.keyFile);
    return new Connection(await dial(settings, key), key, onDenied);
  }

  private constructor(
    private readonly nats: NatsConnection,
    readonly key: Key,
    onDenied: (denial: Denial) => void,
  ) {
    const closed = nats.closed().then((error) => (error ? messageOf(error) : "the connection was closed"));
    this.lost = Promise.race([closed, this.watch(onDenied).then((reason) => reason ?? closed)]);
  }

  get server(): string {
    return this.nats.getServer();
  }

  subscribe(subject: string, receive: (delivery: Delivery) => void): () => void {
    if (this.nats.isClosed()) return () => {};
    const subscription = this.nats.subscribe(subject, {
      callback: (error, message) => {
        if (error) return;
        const nobodyListens = message.data.length === 0 && message.headers?.code === NO_RESPONDERS;
        receive({ subject: message.subject, bytes: message.data, nobodyListens });
      },
    });
    return () => subscription.unsubscribe();
  }

  publish(subject: string, message: object, reply?: string): boolean {
    if (this.nats.isClosed()) return false;
    this.nats.publish(subject, JSON.stringify(message), { reply });
    return true;
  }

  /** Whether the server has taken everything sent so far. Its denials are reported before this resolves. */
  async flush(): Promise<boolean> {
    const taken = await new Promise<boolean>((resolve) => {
      this.flushes.add(resolve);
      this.nats
        .flush()
        .then(
          () => resolve(true),
          () => resolve(false),
        )
        .finally(() => this.flushes.delete(resolve));
    });
    await setImmediate();
    return taken;
  }

  close(): void {
    for (const resolve of this.flushes) resolve(false);
    this.nats.close().catch(() => {});
  }

  // The library leaves a flush pending for ever when its connection closes.
  private readonly flushes = new Set<(taken: boolean) => void>();

  private async watch(onDenied: (denial: Denial) => void): Promise<string | undefined> {
    for await (const status of this.nats.status()) {
      if (status.type === "staleConnection") return "the server stopped answering";
      if (status.type === "error" && status.error instanceof PermissionViolationError) {
        onDenied({ operation: status.error.operation, subject: status.error.subject });
      }
    }
    return undefined;
  }
}

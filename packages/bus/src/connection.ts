import { setImmediate } from "node:timers/promises";
import { type BusSettings, messageOf } from "@homelab-deploy/protocol";
import { type Msg, type MsgHdrs, type NatsConnection, PermissionViolationError } from "@nats-io/transport-node";
import { dial } from "./dial.ts";
import { type Key, readKey } from "./key.ts";
import { DEFAULT_MAX_PAYLOAD, encodeWithin } from "./payload.ts";
import { readSignature, type Signature, signAnswer, signRequest } from "./signature.ts";

export interface Delivery {
  /** The subject that was subscribed to, and not the one that the server names: it could redirect a signed request. */
  subject: string;
  /** Where the server says that it was published, which tells what a wildcard has matched. */
  sentTo: string;
  bytes: Uint8Array;
  signature: Signature | undefined;
  /** The server reports that the request with this reply subject had no subscriber. */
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
    const key = await readKey(settings.key);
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

  /** Read each time, because an account's own limit arrives after the greeting. */
  get maxPayload(): number {
    return this.nats.info?.max_payload ?? DEFAULT_MAX_PAYLOAD;
  }

  subscribe(subject: string, receive: (delivery: Delivery) => void, queue?: string): () => void {
    if (this.nats.isClosed()) return () => {};
    const subscription = this.nats.subscribe(subject, {
      queue,
      callback: (error, message) => {
        if (error) return;
        const headers = headersOf(message);
        const nobodyListens = message.data.length === 0 && headers?.code === NO_RESPONDERS;
        receive({
          subject,
          sentTo: message.subject,
          bytes: message.data,
          signature: readSignature(headers),
          nobodyListens,
        });
      },
    });
    return () => subscription.unsubscribe();
  }

  publish(subject: string, message: object, answers?: string): boolean {
    if (this.nats.isClosed()) return false;
    const body = encodeWithin(message, this.maxPayload);
    this.nats.publish(subject, body, answers === undefined ? {} : { headers: signAnswer(this.key, answers, body) });
    return true;
  }

  request(subject: string, request: { reply_to: string }): boolean {
    if (this.nats.isClosed()) return false;
    const body = encodeWithin(request, this.maxPayload);
    this.nats.publish(subject, body, { reply: request.reply_to, headers: signRequest(this.key, subject, body) });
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

/** The library throws on malformed headers, which would stop it from reading the connection. */
function headersOf(message: Msg): MsgHdrs | undefined {
  try {
    return message.headers;
  } catch {
    return undefined;
  }
}

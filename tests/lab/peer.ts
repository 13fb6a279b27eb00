import { readFileSync } from "node:fs";
import { connect, type NatsConnection, nkeyAuthenticator } from "@nats-io/transport-node";
import { until } from "./wait.ts";

const FINAL = ["completed", "failed", "rejected"];

/** Someone else's program on the bus. It shares no code with ours and knows the base protocol only. */
export class Peer {
  constructor(readonly nats: NatsConnection) {}

  static async connect(url: string, keyFile: string) {
    const authenticator = nkeyAuthenticator(Buffer.from(readFileSync(keyFile, "utf8").trim()));
    const options = { maxReconnectAttempts: -1, reconnectTimeWait: 50, reconnectJitter: 0 };
    return new Peer(await connect({ servers: url, authenticator, ...options }));
  }

  /** Collects what arrives on a subject. */
  async listen(subject: string, onMessage = (_message, _raw) => {}) {
    const messages = [];
    this.nats.subscribe(subject, {
      callback: (error, message) => {
        if (error) return;
        messages.push(message.json());
        onMessage(messages.at(-1), message);
      },
    });
    await this.nats.flush();
    return messages;
  }

  /** Whether the server refuses this key an operation. */
  async isDenied(operation: "publish" | "subscribe", subject: string) {
    let denied = false;
    const statuses = this.nats.status();
    void (async () => {
      for await (const status of statuses) denied ||= status.type === "error" && status.error.subject === subject;
    })();
    if (operation === "publish") this.publish(subject, {});
    else this.nats.subscribe(subject, { callback: () => {} });
    await this.nats.flush();
    await Bun.sleep(0);
    return denied;
  }

  publish(subject: string, message: unknown) {
    this.nats.publish(
      subject,
      typeof message === "string" || message instanceof Uint8Array ? message : JSON.stringify(message),
    );
  }

  async send(subject: string, fields: object) {
    const request = { reply_to: `deploy.responses.${crypto.randomUUID()}`, ...fields };
    const replies = await this.listen(request.reply_to);
    this.publish(subject, request);
    const finals = () => replies.filter((reply) => FINAL.includes(reply.status));
    return {
      request,
      replies,
      finals,
      statuses: () => replies.map((reply) => reply.status),
      final: () =>
        until(
          () => finals()[0],
          () => `a final reply among ${JSON.stringify(replies)}`,
        ),
    };
  }

  /** Sends a request and returns its final response. */
  async ask(subject: string, fields: object) {
    return (await this.send(subject, fields)).final();
  }

  /** Acts as a listener of the base protocol. `onRequest` answers through the function that it is given. */
  async impersonate(announcement, onRequest = (_request, _reply) => {}) {
    const { hostname, tier, role = null } = announcement;
    const subjects = [`deploy.${tier}.${hostname}`, `deploy.${tier}.all`];
    const { listens = announcement.deploy_subjects ?? subjects, ...claimed } = announcement;
    const requests = [];
    await this.listen("deploy.discover", ({ reply_to }) =>
      this.publish(reply_to, { role, deploy_subjects: subjects, ...claimed }),
    );
    for (const subject of listens) {
      await this.listen(subject, (request) => {
        requests.push(request);
        onRequest(request, (status, more = {}) =>
          this.publish(request.reply_to, { hostname, status, error: null, message: "", ...more }),
        );
      });
    }
    return requests;
  }
}

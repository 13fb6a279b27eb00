import type { FleetEvent } from "@homelab-deploy/fleet";
import { HEARTBEAT_MS, isFinal, PHASES } from "@homelab-deploy/protocol";
import type { ProgressToken, ServerNotification } from "@modelcontextprotocol/sdk/types.js";

/** Tells a client that asked for it how a call is going. It passes on no free text from hosts. */
export class ProgressNotifier {
  private readonly states = new Map<string, string>();
  // A base listener is silent while it builds, and clients time out on silence.
  private readonly timer = setInterval(() => this.notify("Still waiting for the hosts"), HEARTBEAT_MS);
  private count = 0;
  private closed = false;
  private sending: Promise<void> = Promise.resolve();

  constructor(
    private readonly token: ProgressToken | undefined,
    private readonly send: (notification: ServerNotification) => Promise<void>,
  ) {}

  show(event: FleetEvent): void {
    if (event.type === "step") this.notify(event.title);
    if (event.type === "missing") this.change(event.hostname, "missing");
    if (event.type !== "response") return;
    const { hostname, status, phase } = event.response;
    const known = PHASES.find((name) => name === phase);
    this.change(hostname, isFinal(event.response) ? status : (known ?? status));
  }

  /** A notification after the result would be an error to the client. */
  close(): Promise<void> {
    this.closed = true;
    clearInterval(this.timer);
    return this.sending;
  }

  private change(hostname: string, state: string): void {
    if (this.states.get(hostname) === state) return;
    this.states.set(hostname, state);
    this.notify(`${hostname}: ${state}`);
  }

  private notify(message: string): void {
    if (this.token === undefined || this.closed) return;
    const params = { progressToken: this.token, progress: ++this.count, message };
    this.sending = this.send({ method: "notifications/progress", params }).catch(() => {});
    this.timer.refresh();
  }
}

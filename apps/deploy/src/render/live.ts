import type { FleetEvent } from "@homelab-deploy/fleet";
import { isFinal, type Response, succeeded } from "@homelab-deploy/protocol";
import { type Row, renderFrame } from "./frame.ts";
import { formatWarning } from "./messages.ts";
import { formatOutput } from "./plain.ts";
import { Region } from "./region.ts";
import type { View } from "./view.ts";

const FRAME_MS = 100;

/** One line per host, redrawn in place. */
export class LiveView implements View {
  private readonly rows = new Map<string, Row>();
  private readonly timer = setInterval(() => this.draw(), FRAME_MS);
  private readonly since = performance.now();
  private readonly region: Region;
  private title: string | undefined;

  constructor(private readonly stream: NodeJS.WriteStream) {
    this.region = new Region(stream);
  }

  show(event: FleetEvent): void {
    switch (event.type) {
      case "warning":
        this.region.scroll([formatWarning(event.message, this.stream)]);
        break;
      case "expected":
        for (const hostname of event.hostnames)
          this.update(hostname, { startedMs: this.elapsed(), endedMs: undefined });
        break;
      case "waves":
        this.region.scroll([`Rollout ${event.id}`]);
        for (const [index, { hostnames }] of event.waves.entries())
          for (const hostname of hostnames) this.update(hostname, { wave: index + 1 });
        break;
      case "step":
        this.title = event.title;
        break;
      case "standing":
        this.update(event.hostname, { state: "waiting", phase: event.standing, detail: "", endedMs: this.elapsed() });
        break;
      case "missing":
        this.update(event.hostname, {
          state: "missing",
          phase: "missing",
          detail: event.reason.replace(/\n.*/s, ""),
          endedMs: this.elapsed(),
        });
        break;
      case "response":
        this.showResponse(event.response);
    }
  }

  close(): void {
    clearInterval(this.timer);
    this.region.close();
  }

  private showResponse(response: Response): void {
    const { hostname, status, phase, message } = response;
    const detail = message.split("\n")[0] ?? "";
    this.region.scroll(formatOutput(response, this.stream));
    if (isFinal(response))
      this.update(hostname, {
        state: succeeded(response) ? "done" : "failed",
        phase: status,
        detail,
        endedMs: this.elapsed(),
      });
    else this.update(hostname, { state: "working", phase: phase ?? status, detail, endedMs: undefined });
  }

  private update(hostname: string, change: Partial<Row>): void {
    const row: Row = this.rows.get(hostname) ?? { hostname, state: "waiting", phase: "waiting", detail: "" };
    this.rows.set(hostname, { ...row, ...change });
  }

  private elapsed(): number {
    return performance.now() - this.since;
  }

  private draw(): void {
    this.region.draw(renderFrame([...this.rows.values()], this.elapsed(), this.region.size, this.title));
  }
}

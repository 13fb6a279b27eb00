import type { Observer } from "../exchange/report.ts";

/** A lying host must not bury the result. */
const MAX_WARNINGS = 20;

/** The answers that one command has ignored. Each name is reported once. */
export class Warnings {
  readonly byHost = new Map<string, string>();

  constructor(private readonly observer: Observer) {}

  /** `what` is worded to follow the name. */
  add(hostname: string, what: string | undefined): void {
    if (what === undefined || this.byHost.has(hostname) || this.byHost.size >= MAX_WARNINGS) return;
    const message = `${hostname} ${what}`;
    this.byHost.set(hostname, message);
    this.observer({ type: "warning", message });
  }

  get all(): string[] {
    return [...this.byHost.values()];
  }
}

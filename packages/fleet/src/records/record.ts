import { cleanText, type Response } from "@homelab-deploy/protocol";
import type { Absence, Report } from "../exchange/report.ts";
import { STEPS, type Step } from "../rollout/scheduler.ts";
import type { Entry, Participant, RolloutPlan } from "./entries.ts";

/** The record keeps only this much of a message. The host's history has all of it. */
const MAX_STORED_MESSAGE = 2000;

/** One step on one host. With neither a response nor an absence, nobody has heard how it ended. */
export interface Attempt {
  job?: string | undefined;
  response?: Response;
  absence?: Absence;
  /** The host has said that it never got the request. */
  undelivered?: boolean;
}

export function mayHaveRun(attempt: Attempt | undefined): boolean {
  return Boolean(attempt?.job) && !attempt?.undelivered && attempt?.response?.status !== "rejected";
}

type EntryOf<Type> = Extract<Entry, { type: Type }>;

/** What is known of a rollout: its plan, and the sum of its entries. It has no I/O. */
export class RolloutRecord {
  readonly hosts = new Map<string, Participant>();
  readonly attempts: Record<Step, Map<string, Attempt>> = {
    build: new Map(),
    activate: new Map(),
    check: new Map(),
    undo: new Map(),
  };
  commit: string | undefined;
  client: EntryOf<"client"> | undefined;
  ending: EntryOf<"ended"> | undefined;
  /** Whether an activation has ever been sent. */
  hasActivated = false;
  /** Set by the client that drives the rollout, to store each entry. For other readers it does nothing. */
  onEntry: (entry: Entry) => void = () => {};
  private readonly refusals = new Map<string, number>();

  constructor(readonly plan: RolloutPlan) {}

  /** A host runs an id only once, so a request goes out again under the same one, unless the host has refused that. */
  activationIdOf(hostname: string): string {
    const refusals = this.refusals.get(hostname);
    return refusals ? `${this.plan.id}-retry${refusals}` : this.plan.id;
  }

  answered(step: Step, { hosts, missing }: Pick<Report, "hosts" | "missing">): void {
    if (hosts.length + missing.length > 0) this.add({ type: "answered", step, responses: hosts.map(trim), missing });
  }

  add(entry: Entry): void {
    this.onEntry(entry);
    switch (entry.type) {
      case "hosts":
        for (const host of entry.hosts) this.hosts.set(host.hostname, host);
        break;
      case "client":
        [this.client, this.ending] = [entry, undefined];
        break;
      case "commit":
        this.commit = entry.commit;
        break;
      case "sent":
        this.hasActivated ||= entry.step === "activate" && entry.hostnames.length > 0;
        for (const hostname of entry.hostnames) this.replace(entry.step, hostname, { job: entry.job });
        break;
      case "answered":
        this.takeAnswers(entry);
        break;
      case "undelivered":
        for (const hostname of entry.hostnames) {
          const attempts = this.attempts[entry.step];
          attempts.set(hostname, { ...attempts.get(hostname), undelivered: true });
        }
        break;
      case "ended":
        this.ending = entry;
    }
  }

  private takeAnswers({ step, responses, missing }: EntryOf<"answered">): void {
    const attempts = this.attempts[step];
    for (const response of responses) {
      const { hostname, status } = response;
      attempts.set(hostname, { job: attempts.get(hostname)?.job, response });
      if (step === "activate" && status === "rejected")
        this.refusals.set(hostname, (this.refusals.get(hostname) ?? 0) + 1);
    }
    for (const absence of missing)
      attempts.set(absence.hostname, { job: attempts.get(absence.hostname)?.job, absence });
  }

  /** A step that is tried again outdates the later ones of the earlier try. */
  private replace(step: Step, hostname: string, attempt: Attempt): void {
    for (const later of STEPS.slice(STEPS.indexOf(step))) this.attempts[later].delete(hostname);
    this.attempts[step].set(hostname, attempt);
  }
}

function trim({ lines: _l, findings: _f, jobs: _j, plan: _p, state: _s, ...response }: Response): Response {
  const { generations: _g, resolutions: _r, units: _u, ...kept } = response;
  return { ...kept, message: cleanText(kept.message, MAX_STORED_MESSAGE), warnings: kept.warnings?.slice(0, 10) };
}

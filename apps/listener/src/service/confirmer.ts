import { proveConnection } from "@homelab-deploy/bus";
import { messageOf } from "@homelab-deploy/protocol";
import type { Settings } from "../settings.ts";
import type { JobDir } from "../state/job-dir.ts";
import { bestEffort } from "../state/stored-file.ts";

/** Short, so that a job that is about to give up has heard why. */
const ATTEMPT_MS = 3000;
const RETRY_MS = 250;

/** Answers a job's challenge by opening a new connection, as this listener would after a restart. */
export class Confirmer {
  private working = false;
  private answered: string | undefined;

  constructor(
    private readonly dir: JobDir,
    private readonly settings: Settings,
  ) {}

  async answer(): Promise<void> {
    const nonce = this.working ? undefined : this.dir.challenge.read()?.nonce;
    if (nonce === undefined || nonce === this.answered) return;
    const { bus, deploySubjects, checks, job } = this.settings;
    this.working = true;
    const connectTimeoutMs = Math.min(bus.connectTimeoutMs, Math.max(ATTEMPT_MS, job.confirmTimeoutMs / 6));
    const problem = await proveConnection({ ...bus, connectTimeoutMs }, deploySubjects).then(() => null, messageOf);
    bestEffort(() => {
      this.dir.confirmation.write({ nonce, problem, checks });
      if (problem === null) this.answered = nonce;
    });
    if (problem !== null) await Bun.sleep(RETRY_MS);
    this.working = false;
  }
}

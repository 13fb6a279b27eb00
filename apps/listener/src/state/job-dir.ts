import { mkdirSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { errnoOf } from "@homelab-deploy/protocol";
import { OUTPUT_FILE } from "@homelab-deploy/rebuild";
import { EventLog } from "./event-log.ts";
import { Challenge, Confirmation, ForcedCancel, JobRecord, JobResult, Launch, Owner, RelayState } from "./formats.ts";
import { bestEffort, StoredFile } from "./stored-file.ts";

/** Set aside at the start, so that a full disk still has room for the result. */
const RESERVE_BYTES = 64 * 1024;

/** One job's files: all that the job and the listeners know of each other. */
export class JobDir {
  readonly record: StoredFile<JobRecord>;
  /** Whoever removes this decides whether the job runs: the job by claiming it, the listener by giving up on it. */
  readonly launch: StoredFile<Launch>;
  /** The launch file once it is claimed. With it, a process that carries on for the job has the job's own settings. */
  readonly claimed: StoredFile<Launch>;
  readonly owner: StoredFile<Owner>;
  readonly events: EventLog;
  /** What the client is told. */
  readonly result: StoredFile<JobResult>;
  /** What became of the job after the client was told: an overdue activation has ended, or a rollout has undone it. */
  readonly lateResult: StoredFile<JobResult>;
  readonly challenge: StoredFile<Challenge>;
  readonly confirmation: StoredFile<Confirmation>;
  readonly forcedCancel: StoredFile<ForcedCancel>;
  readonly relay: StoredFile<RelayState>;

  constructor(readonly path: string) {
    this.record = new StoredFile(join(path, "job.json"), JobRecord, true);
    this.launch = new StoredFile(join(path, "launch.json"), Launch);
    this.claimed = new StoredFile(join(path, "claimed.json"), Launch);
    this.forcedCancel = new StoredFile(join(path, "forced-cancel.json"), ForcedCancel);
    this.owner = new StoredFile(join(path, "process.json"), Owner);
    this.events = new EventLog(join(path, "events.jsonl"));
    this.result = new StoredFile(join(path, "result.json"), JobResult, true);
    this.lateResult = new StoredFile(join(path, "late-result.json"), JobResult, true);
    this.challenge = new StoredFile(join(path, "challenge.json"), Challenge);
    this.confirmation = new StoredFile(join(path, "confirmation.json"), Confirmation);
    this.relay = new StoredFile(join(path, "relay.json"), RelayState);
  }

  create(record: JobRecord, launch: Launch): void {
    mkdirSync(this.path, { mode: 0o700 });
    try {
      writeFileSync(join(this.path, "reserve"), crypto.getRandomValues(new Uint8Array(RESERVE_BYTES)));
      this.record.write(record);
      this.launch.write(launch);
    } catch (error) {
      this.delete();
      throw error;
    }
  }

  /** For a write that the job cannot do without. */
  withRoom(write: () => void): void {
    try {
      write();
    } catch (error) {
      if (errnoOf(error) !== "ENOSPC") throw error;
      this.releaseReserve();
      write();
    }
  }

  /** For a write that is worth the reserve, but whose failure must not end the job. */
  tryWithRoom(write: () => void): void {
    bestEffort(() => this.withRoom(write));
  }

  /** Makes room for the few files that decide and tell a job's outcome. */
  releaseReserve(): void {
    rmSync(join(this.path, "reserve"), { force: true });
  }

  writeResult(result: JobResult): void {
    this.releaseReserve();
    (this.result.exists() ? this.lateResult : this.result).write(result);
  }

  /** Drops what only a running job needs. */
  tidy(): void {
    for (const name of [OUTPUT_FILE, "reserve"]) rmSync(join(this.path, name), { force: true });
    for (const file of [this.launch, this.claimed, this.challenge, this.confirmation, this.forcedCancel]) file.remove();
    this.dropRoots();
  }

  /** Every link that Nix makes here is a garbage collector root. */
  dropRoots(): void {
    for (const entry of readdirSync(this.path, { withFileTypes: true })) {
      if (entry.isSymbolicLink()) rmSync(join(this.path, entry.name), { force: true });
    }
  }

  delete(): void {
    rmSync(this.path, { recursive: true, force: true });
  }
}

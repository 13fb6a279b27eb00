import { mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { Fault, isShortFor, MAX_JOBS_KEPT } from "@homelab-deploy/protocol";
import type { JobRecord, Launch } from "./formats.ts";
import { JobDir } from "./job-dir.ts";
import { bestEffort } from "./stored-file.ts";

const JOBS_SWEPT = 5;

export interface Job {
  record: JobRecord;
  dir: JobDir;
}

/** A request as it was received. */
export type Admission = Pick<JobRecord, "subject" | "request" | "requester" | "hostname" | "digest" | "follows">;

export class JobStore {
  /** The oldest first. */
  private readonly records: JobRecord[] = [];

  /** Only the listener `tidies`, because only it creates jobs. */
  constructor(
    private readonly path: string,
    tidies: boolean = true,
  ) {
    mkdirSync(this.path, { recursive: true, mode: 0o700 });
    for (const name of readdirSync(this.path)) {
      const dir = this.dirOf(name);
      const record = dir.record.read();
      if (record?.id === name) this.records.push(record);
      // A crash came before the record was written, so nothing ran.
      else if (tidies && !dir.record.exists()) dir.delete();
    }
    this.records.sort((a, b) => a.sequence - b.sequence);
  }

  /** The newest first. */
  list(): Job[] {
    return this.records.map((record) => this.jobOf(record)).reverse();
  }

  findLast(matches: (record: JobRecord) => boolean): Job | undefined {
    const record = this.records.findLast(matches);
    return record && this.jobOf(record);
  }

  /** The job with this id, or else one whose id starts with it. */
  require(id: string): Job {
    const job = this.findLast((record) => record.id === id) ?? this.findLast((record) => isShortFor(id, record.id));
    if (job) return job;
    throw new Fault("unknown_job", `This host has no job ${id}.`, "It never got the request, or has forgotten it.");
  }

  /** The job that a person means by an id, which may be a deploy's latest try or a rollout's build. */
  requireRelated(id: string): Job {
    // A webhook asks again under such an id where the host has refused it.
    const isMeant = (record: JobRecord): boolean => record.id === id || record.id.startsWith(`${id}-retry`);
    return this.findLast(isMeant) ?? this.findLast((record) => goesBy(id, record)) ?? this.require(id);
  }

  create(fields: Omit<JobRecord, "sequence" | "created">, launch: Launch): Job {
    const job = this.jobOf({ ...fields, sequence: (this.records.at(-1)?.sequence ?? 0) + 1, created: Date.now() });
    job.dir.create(job.record, launch);
    // The Nix of a job that was killed can still make its link after that job was tidied.
    for (const { id } of this.records.slice(-JOBS_SWEPT)) bestEffort(() => this.dirOf(id).dropRoots());
    this.records.push(job.record);
    for (const old of this.records.splice(0, this.records.length - MAX_JOBS_KEPT)) this.dirOf(old.id).delete();
    return job;
  }

  private jobOf(record: JobRecord): Job {
    return { record, dir: this.dirOf(record.id) };
  }

  private dirOf(id: string): JobDir {
    return new JobDir(join(this.path, id));
  }
}

/** A rollout's build also goes by the rollout's id. */
export function goesBy(typed: string, { id, request }: JobRecord): boolean {
  return isShortFor(typed, id) || ("lease" in request && isShortFor(typed, request.lease ?? ""));
}

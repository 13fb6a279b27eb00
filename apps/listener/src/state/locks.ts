import { join } from "node:path";
import {
  cleanLine,
  describeRequester,
  Fault,
  formatDuration,
  type Hold,
  isShortFor,
  MAX_JOBS_KEPT,
  MAX_LEASE_MS,
  type Requester,
} from "@homelab-deploy/protocol";
import { Lease, Lock, Stopped } from "./formats.ts";
import { StoredFile } from "./stored-file.ts";

/** A prefix stops a deploy only if it is from a UUID. Any other could also match the id of a later deploy. */
const UUID_START = /^[0-9a-f]{8}(-[0-9a-f-]*)?$/;

/** What keeps deploys off a host: an admin's lock, a rollout's lease, and a cancel by id. All outlast the listener. */
export class Locks {
  readonly lockFile: StoredFile<Lock>;
  readonly leaseFile: StoredFile<Lease>;
  private readonly stoppedFile: StoredFile<Stopped>;

  constructor(stateDir: string) {
    this.lockFile = new StoredFile(join(stateDir, "lock.json"), Lock, true);
    this.leaseFile = new StoredFile(join(stateDir, "lease.json"), Lease);
    this.stoppedFile = new StoredFile(join(stateDir, "stopped.json"), Stopped);
  }

  lock(): Hold | undefined {
    const damaged = { by: "someone", reason: "the lock file is damaged", since: Date.now(), until: null };
    const hold = this.lockFile.read()?.hold ?? (this.lockFile.exists() ? damaged : undefined);
    return hold && (hold.until ?? Infinity) > Date.now() ? hold : undefined;
  }

  lease(): Lease | undefined {
    const lease = this.leaseFile.read();
    const left = (lease?.hold.until ?? 0) - Date.now();
    // More time than a lease can have means that the clock was set back.
    return left > 0 && left <= MAX_LEASE_MS ? lease : undefined;
  }

  /** Frees the host of the deploy with this id, whose client may be anywhere, and refuses what is left of it. */
  stop(typed: string): boolean {
    const lease = this.leaseFile.read();
    const holdsHost = lease !== undefined && isShortFor(typed, lease.id);
    if (!holdsHost && !UUID_START.test(typed)) return false;
    const id = holdsHost ? lease.id : typed;
    const earlier = (this.stoppedFile.read()?.ids ?? []).filter((each) => each !== id);
    this.stoppedFile.write({ ids: [...earlier, id].slice(-MAX_JOBS_KEPT) });
    if (holdsHost) this.leaseFile.remove();
    return true;
  }

  requireNotStopped(id: string | null | undefined): void {
    const isIt = (typed: string): boolean => typed === id || (UUID_START.test(typed) && isShortFor(typed, id ?? ""));
    if (id && this.stoppedFile.read()?.ids.some(isIt))
      throw new Fault("cancelled", "Someone has cancelled this deploy on this host, or rolled it back.");
  }

  requireUnlocked(): void {
    const lock = this.lock();
    if (!lock) return;
    const until = lock.until === null ? "" : `, for ${formatDuration(lock.until - Date.now())} more`;
    throw new Fault(
      "locked",
      `Locked by ${describeHold(lock)}${until}: ${lock.reason}`,
      "hd-deploy unlock lifts that, and --exclude leaves the host out.",
    );
  }

  /** A lease that has lapsed is still good until someone else comes, so that a reboot or a slow link does not cost it. */
  requireHeld(own: string): void {
    this.requireUnreserved(own);
    if (this.leaseFile.read()?.id === own) return;
    throw new Fault(
      "reserved",
      "This rollout's lease ran out, and someone else has used the host since.",
      "Look at hd-deploy status, then start it again.",
    );
  }

  /** `own` is the lease that the request brings. */
  requireUnreserved(own: string | null | undefined): void {
    const lease = this.lease();
    if (!lease || lease.id === own) return;
    const left = formatDuration((lease.hold.until ?? 0) - Date.now());
    throw new Fault(
      "reserved",
      `Reserved by ${describeHold(lease.hold)}: ${lease.hold.reason}`,
      `Wait for it, or end it with cancel --job ${lease.id}. If its client has died, the host is free in ${left}.`,
    );
  }
}

/** Admins often share one key, so the name that the client gives comes first. */
export function holderOf(requester: Requester, holder: string | null | undefined): string {
  return holder ? `${cleanLine(holder)} (${describeRequester(requester)})` : describeRequester(requester);
}

function describeHold({ by, since }: Hold): string {
  return `${by} since ${new Date(since).toISOString().replace(/\.\d+/, "")} (${formatDuration(Math.max(0, Date.now() - since))} ago)`;
}

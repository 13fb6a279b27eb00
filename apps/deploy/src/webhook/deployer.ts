import type { Log } from "@homelab-deploy/command-line";
import {
  deployTo,
  Fleet,
  type FleetEvent,
  findTip,
  isUnstarted,
  pinCommit,
  previewDeploy,
  type ReachHosts,
  RecordStore,
  type Report,
  type Retries,
  resumeDeploy,
  type StoredRollout,
} from "@homelab-deploy/fleet";
import type { FleetSettings } from "@homelab-deploy/protocol";
import type { Push } from "./backlog.ts";
import type { Hook } from "./hooks.ts";

/** Resolves and deploys a webhook's pushes on the hosts. */
export class Deployer {
  private readonly records: RecordStore;
  private readonly reach: ReachHosts;

  constructor(settings: FleetSettings, log: Log, signal: AbortSignal) {
    const observer = (event: FleetEvent): void =>
      event.type === "warning" ? log.warn("warning", { message: event.message }) : undefined;
    this.records = new RecordStore(settings);
    this.reach = Fleet.reach(settings, observer, signal);
  }

  recordOf(id: string | undefined): StoredRollout | undefined {
    return this.records.find(id);
  }

  tipOf({ selection, deploy, branch }: Hook): Promise<string | undefined> {
    return this.reach(selection, async (target) => {
      const { members } = previewDeploy(target, { ...deploy, id: "" });
      return members.length > 0 ? findTip(target, members, branch) : undefined;
    });
  }

  /** One commit for all hosts and tries. Undefined where the hosts cannot take or name one, and so each resolves the branch. */
  pin({ selection, deploy, branch }: Hook): Promise<string | undefined> {
    return this.reach(selection, async (target) => {
      const { members } = previewDeploy(target, { ...deploy, id: "", forwardOnly: true });
      return pinCommit(target, members, branch);
    }).catch(() => undefined);
  }

  /** Starts the deploy with this id, or carries it on. */
  deploy(hook: Hook, id: string, { commit, requested, asTip, attempts }: Push, retries: Retries): Promise<Report> {
    const stored = this.recordOf(id);
    // By a later try, the branch may have moved on from the tip that CI has asked for.
    const isFresh = asTip && attempts === 0 && !stored;
    const deploy = {
      ...hook.deploy,
      id,
      commit,
      forwardOnly: commit !== undefined && !isFresh,
      once: !requested,
      resumable: true,
    };
    if (stored && (stored.file.isCancelled || !isUnstarted(stored.record)))
      return resumeDeploy(stored, this.reach, deploy, retries);
    return this.reach(hook.selection, (target) => deployTo(target, deploy));
  }
}

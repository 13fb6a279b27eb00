export * from "./exchange/orders.ts";
export * from "./exchange/report.ts";
export { Fleet } from "./fleet.ts";
export { byName } from "./hosts/by-name.ts";
export type { HostEntry } from "./hosts/entries.ts";
export { Sightings } from "./hosts/sightings.ts";
export { examineFleet, type PlacedFinding } from "./queries/examine.ts";
export { followLogs, jobAsResponse } from "./queries/logs.ts";
export { describePlan, groupPlans } from "./queries/plans.ts";
export {
  branchOf,
  describeDrift,
  describeFollow,
  describeNextBoot,
  type HostStatus,
  readStatus,
} from "./queries/status.ts";
export { TipCache } from "./queries/tips.ts";
export { followUnitLog } from "./queries/unit-log.ts";
export { type Account, readAccount } from "./records/account.ts";
export { type Reach, selectionOf as selectionOfRecord } from "./records/ask.ts";
export { cancelRollout, jobsOf, readRolloutLogs, rollBackRollout, stopRollout } from "./records/commands.ts";
export { RecordStore, type StoredRollout } from "./records/store.ts";
export { askForAccount } from "./records/unrecorded.ts";
export { deployTo } from "./rollout/deploy.ts";
export { holderName } from "./rollout/lease.ts";
export { findTip, pinCommit } from "./rollout/pin.ts";
export { checkReboot, type Deploy, type Preview, previewDeploy } from "./rollout/preview.ts";
export { hasRun, isUnstarted, mayOweAnyHost, owesAnyHost, type Retries, resumeDeploy } from "./rollout/resume.ts";
export type { Wave } from "./rollout/waves.ts";
export { checkSelection, NO_SELECTION, type Selection } from "./routing/selection.ts";
export type { Target } from "./routing/target.ts";
export { checkRecipients, pushSecrets } from "./secrets/push.ts";
export { readSecretStates } from "./secrets/status.ts";

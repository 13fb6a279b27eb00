export * from "./exchange/orders.ts";
export * from "./exchange/report.ts";
export { Fleet } from "./fleet.ts";
export { byName } from "./hosts/by-name.ts";
export type { HostEntry } from "./hosts/list-hosts.ts";
export { Sightings } from "./hosts/sightings.ts";
export { examineFleet, type PlacedFinding } from "./queries/doctor.ts";
export { followLogs, jobAsResponse } from "./queries/job-log.ts";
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
export { cancelRollout, jobsOf, readRolloutLogs, rollBackRollout, stopRollout } from "./records/commands.ts";
export { type DeployReport, readDeployReport } from "./records/deploy-report.ts";
export { type ReachHosts, selectionOf as selectionOfRecord } from "./records/open-jobs.ts";
export { RecordStore, type StoredRollout } from "./records/store.ts";
export { askForDeployReport } from "./records/unrecorded.ts";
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

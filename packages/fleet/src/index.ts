export { type DeployOptions, deployRequest, type Order } from "./deploy-request.ts";
export { examineFleet, type PlacedFinding } from "./examine.ts";
export { Fleet, type HostEntry } from "./fleet.ts";
export * from "./report.ts";
export { checkSelection, NO_SELECTION, type Selection } from "./selection.ts";
export { Sightings } from "./sightings.ts";
export { byName } from "./tally.ts";

import type { Bus } from "@homelab-deploy/bus";
import type { FleetSettings } from "@homelab-deploy/protocol";
import type { Observer } from "./exchange/report.ts";
import type { Discovery } from "./hosts/discovery.ts";
import type { HostFacts } from "./hosts/host-facts.ts";
import type { Warnings } from "./hosts/warnings.ts";

/** What all requests to one selection of hosts share. */
export interface FleetContext {
  bus: Bus;
  settings: FleetSettings;
  /** What the client knew before it asked. */
  known: Map<string, HostFacts>;
  discovery: Discovery;
  /** Hosts that have shown on their own subject that they do not sign with their key from the inventory. */
  notSigning: Set<string>;
  warnings: Warnings;
  observer: Observer;
}

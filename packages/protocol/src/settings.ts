import type { RebootMode } from "./actions.ts";
import type { Inventory } from "./inventory.ts";

export type KeySource = { file: string } | { command: string };

/** How to reach NATS. Files are read at each connect, so that they can be rotated. */
export interface BusSettings {
  servers: string[];
  key: KeySource;
  tls: { ca?: string; cert?: string; key?: string };
  /** TLS comes before the server's greeting, and not after it. */
  tlsFirst?: boolean;
  connectTimeoutMs: number;
  /** What the server's monitoring calls the connection. */
  name: string;
}

/** What a client needs in order to find and trust hosts. */
export interface FleetSettings {
  bus: BusSettings;
  discoverSubject: string;
  responsePrefix: string;
  templates: string[];
  inventory: Inventory;
  /** Only answers that a host has signed with its key from the inventory count. */
  requireProof?: boolean;
  /** The client keeps off the subjects of prod, even to ask who is there. */
  testOnly?: boolean;
  stateDir: string;
  /** Whether the hosts that answer are recorded as sightings. */
  remembers: boolean;
  discoverTimeoutMs: number;
  silenceMs: number;
}

/** How a deploy is spread over its hosts. */
export interface RolloutSettings {
  /** Whether it goes in steps at all. If not, it is one broadcast. */
  staged: boolean;
  /** How many hosts go first, or which. */
  canary: number | string[];
  soakMs: number | undefined;
  batch: { hosts: number } | { percent: number } | undefined;
  onePerRole: boolean;
  maxFailures: number;
  maxBuilds: number | undefined;
  rollbackAll: boolean;
  skipOffline: boolean;
  reboot: RebootMode | undefined;
  rebootTimeoutMs: number;
  leaseMs: number;
}

export interface HttpAddress {
  host: string;
  port: number;
}

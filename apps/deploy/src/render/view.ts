import type { FleetEvent } from "@homelab-deploy/fleet";

/** Shows a request while it runs. */
export interface View {
  show(event: FleetEvent): void;
  close(): void;
}

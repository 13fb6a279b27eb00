export { isUserKey } from "@homelab-deploy/protocol";
export { Bus, type BusEvent } from "./bus.ts";
export type { Delivery } from "./connection.ts";
export { createSeed, readKey } from "./key.ts";
export { proveConnection } from "./proof.ts";
export { digestOf, type Signature, verifyAnswer, verifySignature } from "./signature.ts";

export { Bus, type BusEvent } from "./bus.ts";
export type { Delivery } from "./connection.ts";
export { createSeed, isUserKey, readKey } from "./key.ts";
export { proveConnection } from "./proof.ts";
export { type Signature, verifySignature } from "./signature.ts";

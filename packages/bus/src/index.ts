export { isUserKey } from "@homelab-deploy/protocol";
export { Bus, type BusEvent } from "./bus.ts";
export type { Delivery } from "./connection.ts";
export { createSeed, readKey } from "./key.ts";
export { HEADER_BYTES, MIN_MAX_PAYLOAD, RAISE_MAX_PAYLOAD } from "./payload.ts";
export { proveConnection } from "./prove-connection.ts";
export { createRecipient, type Recipient, seal } from "./seal.ts";
export { digestOf, type Signature, verifyAnswer, verifySignature } from "./signature.ts";

export { Bus, type BusEvent } from "./bus.ts";
export type { Delivery } from "./connection.ts";

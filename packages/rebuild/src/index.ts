export * from "./explain.ts";
export * from "./flake-url.ts";
export * from "./policy.ts";
export * from "./processes.ts";
export * from "./rebuild.ts";
export type { Refs } from "./refs.ts";
export * from "./repository.ts";
export * from "./run.ts";
export * from "./system.ts";

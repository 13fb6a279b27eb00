export * from "./explain.ts";
export * from "./flake-url.ts";
export * from "./processes.ts";
export * from "./rebuild.ts";
export * from "./repository.ts";
export * from "./run.ts";
export * from "./system.ts";

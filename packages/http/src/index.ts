export * from "./body.ts";
export * from "./secrets.ts";
export * from "./server.ts";

import { expect, test } from "bun:test";
import { soakUnattended } from "./unattended.ts";

test("a short soak of deploys whose clients die keeps every promise", async () => {
  const counts = await soakUnattended(Number(process.env.SEED ?? 1), 8);
  expect(new Set(Object.keys(counts).map((outcome) => outcome.split(":")[0]))).toEqual(
    new Set(["webhook", "cli", "mcp"]),
  );
}, 900_000);

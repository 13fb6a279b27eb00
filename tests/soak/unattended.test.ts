import { expect, test } from "bun:test";
import { soak } from "./soak.ts";

test("a short soak of deploys whose clients die keeps every promise", async () => {
  const { unattended } = await soak(Number(process.env.SEED ?? 1), 8, { parts: ["unattended"] });
  expect(unattended).toMatchObject({ "ran: webhook": 4, "ran: cli": 2, "ran: mcp": 2, "ran: rollout": 4 });
}, 900_000);

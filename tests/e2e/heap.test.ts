import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { freemem } from "node:os";
import { REBUILD } from "../lab/host.ts";
import { Lab } from "../lab/lab.ts";
import { describeUnless } from "../lab/skip.ts";

const GIB = 2 ** 30;
const isSmall = Math.min(freemem(), process.constrainedMemory() || Infinity) < 8 * GIB;

describeUnless(isSmall && "it needs 8 GiB of free memory", "a host with memory to spare", () => {
  test("gives Nix a larger heap for the build, and not for the activation", async () => {
    const note = (step) => `echo "${step} $GC_INITIAL_HEAP_SIZE" >> "$HOME/heaps"`;
    const tools = { rebuild: `#!/bin/sh\n${note("$1")}\nexec ${REBUILD} "$@"\n` };
    const flags = { "rebuild-command": "rebuild", activation: "nixos-rebuild" };
    await using lab = await Lab.start({ web1: { flags } }, { tools });
    await lab.repo.commit();
    expect((await lab.deploy("web1")).status).toBe("completed");
    expect(readFileSync(`${lab.hosts.web1.env.HOME}/heaps`, "utf8")).toMatch(/^build \d{9,10}\nswitch \n$/);
  });
});

// Runs many listeners in one process, each with its own connection and state. Only their jobs are simulated.
import { ownProcessId } from "@homelab-deploy/rebuild";
import { PauseDetector } from "../../apps/listener/src/service/pause-detector.ts";
import { startService } from "../../apps/listener/src/service/start.ts";
import { readSettings } from "../../apps/listener/src/settings.ts";
import { takeMessagesInTurn } from "./in-turn.ts";
import { installSigningSwitch } from "./signing-switch.ts";

const [dir, url, keyFile, ...hostnames] = process.argv.slice(2);
const commit = "0".repeat(40);

installSigningSwitch();
takeMessagesInTurn();
// No machine sleeps here, and thousands of hosts that look at its clock would keep it busy.
PauseDetector.prototype.check = () => ({ monotonicMs: 0, uptimeMs: 0 });

async function simulateJob({ record, dir }) {
  dir.owner.write({ process: ownProcessId() });
  dir.launch.remove();
  dir.events.append({ type: "started", commit, ref: "refs/heads/master" });
  await Bun.sleep(1);
  dir.writeResult({
    reply: { status: "completed", error: null, message: "Simulated", id: record.id, commit },
    ended: Date.now(),
  });
}

for (const hostname of hostnames) {
  const flags = {
    hostname,
    tier: "test",
    "nats-url": url,
    "nkey-file": keyFile,
    "flake-url": "git://127.0.0.1/unused",
    "log-level": "error",
  };
  const args = Object.entries({ ...flags, "system-root": `${dir}/${hostname}`, "rebuild-command": "false" }).map(
    ([name, value]) => `--${name}=${value}`,
  );
  const { bus } = await startService(readSettings(args, process.env), simulateJob);
  await new Promise((resolve) => bus.observe(({ type }) => type === "connected" && resolve(undefined)));
}
console.log("all connected");

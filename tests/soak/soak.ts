import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { Lab } from "../lab/lab.ts";
import { readProc, run } from "../lab/processes.ts";
import { SmallDisk } from "../lab/small-disk.ts";
import { until } from "../lab/wait.ts";
import { FAULTS, jobsOf } from "./faults.ts";
import { randomFrom } from "./random.ts";

/** Two hosts soak side by side, because much of a round is waiting. */
const LANES = 2;
const FLAGS = {
  "health-command": '! grep -q sick "$HOMELAB_DEPLOY_SYSTEM_ROOT/run/current-system/note"',
  "health-timeout": "600ms",
  "confirm-timeout": "20",
  "rate-limit": "100000",
  "keep-generations": "5",
};
const KINDS = { sound: {}, sick: {}, unbuildable: { build: "exit 1" }, failing: { activate: "exit 2" } };

/** Returns how often each fault and outcome came up. A broken promise throws, with the seed. */
export async function soak(seed: number, deploys: number, onProgress = (_done: number) => {}) {
  const counts: Record<string, number> = {};
  const count = (what: string) => {
    counts[what] = (counts[what] ?? 0) + 1;
  };
  let [done, failure] = [0, undefined];
  const runLane = async (lane: number) => {
    await using lab = await Lab.start({ web1: { flags: FLAGS, stopped: true } }, { nodes: 3 });
    const host = lab.hosts.web1;
    // Mounting needs root. Without it, the other faults still run.
    const disk = process.getuid() === 0 ? await SmallDisk.mount(lab, host.stateDir) : undefined;
    host.options.prefix = disk?.prefix;
    await host.start();
    await lab.cli(["hosts"]);
    const calm = { processes: lab.processes.length, descriptors: undefined };
    for (let round = lane; round < deploys && !failure; round += LANES) {
      const story = [];
      try {
        await playRound({ lab, host, disk, random: randomFrom(`${seed} ${round}`) }, round, story, count);
        await checkLeaks(lab, calm);
      } catch (cause) {
        const log = host.listener.stderr.split("\n").slice(-25).join("\n");
        failure = new Error(`Round ${round} of SEED=${seed} failed: ${cause.message}\n${story.join("\n")}\n${log}`, {
          cause,
        });
      }
      onProgress(++done);
    }
  };
  await Promise.all(Array.from({ length: LANES }, (_, lane) => runLane(lane)));
  if (failure) throw failure;
  return counts;
}

async function playRound(setting, round: number, story: string[], count: (what: string) => void) {
  const { lab, host, disk, random } = setting;
  const kind = random.pick(["sound", "sound", "sound", ...Object.keys(KINDS)]);
  const action = random.pick(["switch", "switch", "switch", "test", "boot"]);
  const staged = random.pick([[], [], [], ["--batch", "1", "--lease-time", "2s"]]);
  const note = `${kind} ${round}`;
  await lab.repo.commit({ note, activate: "sleep 0.2", ...KINDS[kind] });
  const [before, rebuilds] = [host.notes, host.actions.length];

  const client = lab.spawn(["deploy.test.web1", "--json", "--action", action, "--silence-timeout", "8", ...staged]);
  const names = Object.keys(FAULTS).filter((name) => disk || !name.includes("state directory"));
  const faults = [...new Set([random.pick(names), ...random.pick([[], [random.pick(names)]])])].map((name) => ({
    name,
    at: random.between(0, 1600),
  }));
  story.push(
    `${action} of a ${kind} commit ${staged.join(" ")}, with ${faults.map(({ name, at }) => `"${name}" at ${Math.round(at)} ms`).join(" and ")}`,
  );
  // Two faults on one victim take turns.
  const turns = new Map();
  for (const { name, at } of faults) {
    const victim = name.split(" ").at(-1);
    turns.set(
      victim,
      Promise.all([turns.get(victim), Bun.sleep(at)]).then(() => FAULTS[name]({ ...setting, client })),
    );
    count(`fault: ${name}`);
  }
  await Promise.all(turns.values());
  await until(() => client.code !== undefined, "the client to end", 120_000);
  story.push(`the client ended with ${client.code}: ${client.output}`);
  await comeToRest(lab);

  const told = client.code === null ? undefined : client.json.hosts[0];
  const { hosts } = (await lab.cli(["history", "web1", "--limit", "1", "--json"])).json;
  const recorded = hosts[0].jobs.find(
    (job) =>
      job.action === action &&
      job.created > Date.now() - 200_000 &&
      job.commit &&
      host.rebuilds.at(-1)?.includes(job.commit),
  );
  count(`outcome: ${told ? `${told.error ?? told.status}${told.rolled_back ? ", rolled back" : ""}` : "no result"}`);
  if (client.code !== null)
    assert.equal(client.code === 0, told?.status === "completed", "the exit status agrees with the result");
  for (const result of [told, host.actions.length > rebuilds && recorded].filter(Boolean))
    checkTruth(result, { action, kind, note, before, now: host.notes });
  const ran = host.actions.slice(rebuilds);
  assert.equal(new Set(ran).size, ran.length, `no request runs twice, but nixos-rebuild ran ${ran}`);

  await lab.repo.commit({ note: `calm ${round}` });
  const next = await lab.deploy("web1");
  assert.equal(next.status, "completed", `the host takes the next deploy, but said: ${next.message}`);
  assert.deepEqual(host.notes, { running: `calm ${round}`, profile: `calm ${round}`, boot: `calm ${round}` });
}

function checkTruth({ status, rolled_back }, { action, kind, note, before, now }) {
  if (status === "completed") {
    const wanted = {
      ...before,
      ...(action !== "boot" && { running: note }),
      ...(action !== "test" && { profile: note, boot: note }),
    };
    assert.deepEqual(now, wanted, "a reported success is really running");
    assert.ok(kind === "sound" || (action === "boot" && kind !== "unbuildable"), "only a sound system completes");
  }
  if (rolled_back || status === "rejected")
    assert.deepEqual(now, before, "a reported rollback or refusal is really the old system");
}

async function comeToRest(lab: Lab) {
  const switching = () => lab.processes.some((pid) => readProc(pid, "cmdline").includes("switch-to-configuration"));
  await until(async () => {
    if (jobsOf(lab).length > 0 || switching()) return false;
    const [state] = (await lab.cli(["status", "web1", "--json", "--silence-timeout", "3"])).json.hosts;
    return state && !state.job && !state.lease;
  }, "the host to come to rest");
}

async function checkLeaks(lab: Lab, calm) {
  const commands = () => lab.processes.map((pid) => readProc(pid, "cmdline").replaceAll("\0", " "));
  await until(
    () => lab.processes.length <= calm.processes,
    () => `leaked processes to end:\n${commands().join("\n")}`,
    20_000,
  );

  const descriptors = () => readdirSync(`/proc/${lab.hosts.web1.listener.pid}/fd`).length;
  calm.descriptors ??= descriptors() + 3;
  await until(
    () => descriptors() <= calm.descriptors,
    () => `${descriptors()} file descriptors to fall to ${calm.descriptors}`,
    20_000,
  );

  // Only the way back may be left: the roots of one job, for at most two systems.
  const { options, stateDir } = lab.hosts.web1;
  let links = "";
  await until(
    async () => {
      links = await run([...(options.prefix ?? []), "find", stateDir, "-type", "l", "-printf", "%P "]).catch(String);
      return /^(roots\/[\w-]+\.\d)(?:-2)?( \1(-2)?)?$/.test(links);
    },
    () => `leaked garbage collector roots to go: ${links}`,
    20_000,
  );
}

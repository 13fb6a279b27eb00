// Deploys that nobody watches, while their clients are killed at one step after another and listeners freeze.
import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { kill } from "../lab/processes.ts";
import { CHECKED } from "../lab/scenes.ts";
import { until } from "../lab/wait.ts";
import { ENTRY, serve } from "../lab/webhook.ts";
import { wasCheckSlow } from "./checks.ts";
import type { Part, Round } from "./part.ts";
import { eventually, PATIENCE_MS } from "./watch.ts";

const FLAGS = { ...CHECKED, "health-timeout": "600ms", "rate-limit": "100000" };
const HOSTS = { a: { role: "dns", flags: FLAGS }, b: { role: "dns", flags: FLAGS }, c: { flags: FLAGS } };
const STAGED = { canary: 1, soak: "1s", one_per_role: true };
/** Each lane has one shape of deploy, and the number of entries that it adds to its record. */
const LANES = [
  { options: {}, entries: 6 },
  { options: STAGED, entries: 14 },
];
const CLIENTS = ["webhook", "cli", "webhook", "mcp"];

export const unattended: Part = {
  lanes: LANES.map(({ options, entries }) => ({
    hosts: HOSTS,
    async open(lab) {
      const settings = Object.entries(options).map(([key, value]) => `${key} = ${JSON.stringify(value)}\n`);
      const config = ENTRY + settings.join("");
      // A host that a loaded machine makes late for one discovery would be left out of the deploys.
      await eventually(
        async () => (await lab.cli(["hosts", "--json"])).json.hosts.length === Object.keys(HOSTS).length,
        "every host to be known",
      );
      const scene = { lab, options, entries, config, webhook: await serve(lab, config), pushed: [] };
      return {
        log: () => scene.webhook.stderr,
        async play(round) {
          const client = CLIENTS[Math.floor(round.number / LANES.length) % CLIENTS.length];
          round.count(`outcome: ${client}, ${await playRound(scene, client, round)}`);
        },
      };
    },
  })),
  expects: (rounds) => [
    ...CLIENTS.slice(0, Math.ceil(rounds / LANES.length)).map((client) => `ran: ${client}`),
    ...["ran: broadcast", "ran: rollout"].slice(0, rounds),
  ],
};

async function playRound(scene, client: string, { random, number: round, story, count }: Round) {
  const { lab } = scene;
  const hosts = Object.values(lab.hosts);
  const note = `new ${round}`;
  const illOn = random.pick([[], [], ["a"], ["b"], ["c"], ["a", "b", "c"]]);
  const differences = Object.fromEntries(illOn.map((name) => [name, { note: `bad ${round}` }]));
  const commit = await lab.repo.commit({ note, hosts: differences });
  const [before, known] = [hosts.map((host) => host.notes.running), recordIds(lab)];
  story.push(`${client} deploys a commit that is ill on [${illOn}], to [${before}]`);

  const crash = await begin(scene, client, commit);
  const id = await until(() => recordIds(lab).find((each) => !known.includes(each)), "the record", PATIENCE_MS);
  count(`ran: ${client}`);
  count(`ran: ${scene.options.canary ? "rollout" : "broadcast"}`);
  const frozen = random.pick([undefined, ...hosts]);
  if (frozen) count("fault: stall the listener");
  const thawed = frozen && freeze(frozen.listener.pid, random);
  const steps = client === "webhook" ? [1, 2] : [1];
  for (const at of steps.map(() => Math.ceil(random.between(1, scene.entries))).sort((a, b) => a - b)) {
    await until(
      () => entriesOf(lab, id).length > at || entriesOf(lab, id).at(-1).includes('"ended"'),
      "that step",
      PATIENCE_MS,
    );
    await crash();
    count("fault: kill the client");
    story.push(`killed after ${entriesOf(lab, id).at(-1).slice(0, 60)}${frozen ? `, with ${frozen.name} frozen` : ""}`);
  }
  await thawed;

  await eventually(() => isIdle(lab), "the webhook to finish");
  const account = await eventually(
    async () => {
      const { json } = await lab.cli(["status", "--job", id, "--json"]);
      return !json.running && json;
    },
    "the deploy to end",
    500,
  );
  const after = hosts.map((host) => host.notes.running);
  story.push(`the account is ${JSON.stringify(account)}, and the hosts run [${after}]`);
  if (account.ok) assert.deepEqual(after, [note, note, note], "ok means that every host runs it");
  if (account.ok && scene.options.soak)
    assert.match(entriesOf(lab, id).join(), /"answered","step":"check"/, "ok means a second check");
  if (client === "webhook" && illOn.length === 0 && !account.hosts.some(wasCheckSlow))
    assert.ok(account.ok, "the webhook carries a sound push to its end");
  for (const [index, { name }] of hosts.entries()) {
    const told = account.hosts.find(({ hostname }) => hostname === name);
    assert.equal(after[index], told?.status === "completed" ? note : before[index], `the account of ${name} is true`);
  }

  assert.equal((await lab.cli(["cancel", "--job", id])).code, 0, "a cancel frees the hosts of a dead client");
  if (client === "webhook") scene.pushed.push(commit);
  await scene.webhook.push(random.pick(scene.pushed));
  await eventually(() => isIdle(lab), "the webhook to deal with a late event");
  assert.deepEqual(
    hosts.map((host) => host.notes.running),
    after,
    "a late event moves no host",
  );
  for (const host of hosts) {
    const tries = host.switches.filter((line) => line.startsWith("test bad"));
    assert.equal(new Set(tries).size, tries.length, "a commit that has failed is not tried again");
  }
  return account.ok ? "ok" : "not ok";
}

/** Starts the deploy, and returns what kills its client. Only the webhook comes back. */
async function begin(scene, client: string, commit: string) {
  const { lab, options, config } = scene;
  if (client === "webhook") {
    await scene.webhook.push(commit);
    return async () => {
      await scene.webhook.stop("SIGKILL");
      scene.webhook = await serve(lab, config);
    };
  }
  if (client === "cli") {
    const flags = Object.entries(options).map(([key, value]) => `--${key.replaceAll("_", "-")}=${value}`);
    const process = lab.spawn(["deploy.test.all", ...flags]);
    return () => process.stop("SIGKILL");
  }
  const server = await lab.mcp();
  server.callTool({ name: "deploy", arguments: { all: true, ...options } }).catch(() => {});
  return () => kill(server.transport.pid);
}

/** For less than a client waits for an answer. A longer sleep has a test of its own. */
async function freeze(pid: number, random) {
  await Bun.sleep(random.between(0, 1500));
  kill(pid, "SIGSTOP");
  await Bun.sleep(random.between(50, 1000));
  kill(pid, "SIGCONT");
}

const stateOf = (lab, name: string) => lab.path(`home/.local/state/homelab-deploy/${name}`);
const entriesOf = (lab, id: string) => readFileSync(stateOf(lab, `rollouts/${id}.jsonl`), "utf8").split("\n");

function recordIds(lab) {
  const dir = stateOf(lab, "rollouts");
  return existsSync(dir) ? readdirSync(dir).flatMap((name) => /^(.*)\.jsonl$/.exec(name)?.[1] ?? []) : [];
}

function isIdle(lab) {
  const { pending, started } = JSON.parse(readFileSync(stateOf(lab, "webhook-backlog.json"), "utf8"));
  return pending.length + started.length === 0;
}

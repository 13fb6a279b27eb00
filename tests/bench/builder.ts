import { BuilderSite } from "./builder-site.ts";
import { cpuMs, withinMemory } from "./host-usage.ts";
import { atMost, medianOf, takeTurns, timed, versus } from "./measure.ts";
import { requireNixos } from "./nixos-site.ts";
import { startPushDeployer } from "./push.ts";

const SMALL_HOST_MB = 256;

/** Deploys of a NixOS host through a builder with another Nix store. */
export async function builder() {
  requireNixos();
  await using site = (await BuilderSite.start()) as BuilderSite;
  await site.useNixpkgs(site.hub, site.web1);
  await site.startBuilder();
  return [...(await deploys(site)), ...(await smallHost(site))];
}

async function deploys(site: BuilderSite) {
  const push = await startPushDeployer(site);
  const deploy = () => timed(() => site.asUser("deploy.test.web1"));
  const contender = (evaluator: "hub" | "web1", how: (commit: string) => Promise<number>) => async () => {
    await site.useBuilder(evaluator === "hub");
    const since = cpuMs(site.web1);
    const ms = await site.change(how);
    const cpu = cpuMs(site.web1) - since;
    await site.requireEvaluatedOn(evaluator);
    return { ms, cpu };
  };
  const results = await takeTurns(11, {
    alone: contender("web1", deploy),
    first: contender("hub", deploy),
    push: contender("hub", push.plain),
    tunedPush: contender("hub", push.tuned),
    bare: contender("web1", (commit) => timed(() => site.rebuildByHand("switch", commit))),
    prebuilt: contender("hub", async () => {
      const before = await site.running();
      await site.asUser("build", "web1");
      if ((await site.running()) !== before) throw new Error("hd-deploy build has switched the host.");
      return deploy();
    }),
  });
  const ms = (name: keyof typeof results) => medianOf(results[name], "ms");
  const cpu = (name: keyof typeof results) => medianOf(results[name], "cpu");
  return [
    versus(
      "A host's CPU time for a deploy through the builder, against building by itself",
      cpu("first"),
      cpu("alone"),
      "ms",
      0.2,
    ),
    versus(
      "A first deploy through the builder, against `nix build`, `nix copy` and a switch over SSH",
      ms("first"),
      ms("push"),
      "ms",
      1,
    ),
    versus("The same, with an SSH connection that opens during the build", ms("first"), ms("tunedPush"), "ms", 1),
    versus("The same, against the host building by itself", ms("first"), ms("alone"), "ms"),
    versus(
      "A deploy after `hd-deploy build`, against bare `nixos-rebuild switch`",
      ms("prebuilt"),
      ms("bare"),
      "ms",
      0.3,
    ),
  ];
}

/** One commit under the same limit: first by itself, which has to be killed, and then through the builder. */
async function smallHost(site: BuilderSite) {
  const note = "small host";
  await site.commit({ note });
  const attempt = async (withBuilder: boolean) => {
    await site.useBuilder(withBuilder);
    const { result, ...memory } = await withinMemory(site.web1, SMALL_HOST_MB, () => site.deploy());
    return { ...memory, deployed: result.status === "completed" && (await site.running()) === note };
  };
  const alone = await attempt(false);
  if (alone.deployed || !alone.killed.includes("nix"))
    throw new Error(`The host's own evaluation was not killed: ${JSON.stringify(alone)}`);
  const served = await attempt(true);
  const what = `Failed deploys through the builder on a host with ${SMALL_HOST_MB} MB, where its own evaluation is killed`;
  return [
    atMost(what, served.deployed ? 0 : 1, "deploys", 0),
    atMost("The peak resident memory of all its processes", served.peakMegabytes, "MB", SMALL_HOST_MB),
  ];
}

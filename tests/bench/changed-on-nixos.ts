import { race, timed, versus } from "./measure.ts";
import { NixosSite, requireNixos } from "./nixos-site.ts";

/** What a host with little free memory evaluates with. */
const NIX_HEAP = "384M";

/** A changed deploy under systemd, where Nix's time goes into evaluating a real NixOS host. */
export async function changedOnNixos() {
  requireNixos();
  await using site = (await NixosSite.start()) as NixosSite;
  await site.useNixpkgs(site.web1);

  const switching = (how: (commit: string) => Promise<unknown>) => () =>
    site.change((commit) => timed(() => how(commit)));
  const deploying = (heap?: string) => async () => {
    await site.restartListener("GC_INITIAL_HEAP_SIZE", heap);
    return switching(() => site.asUser("deploy.test.web1"))();
  };
  const times = await race(11, {
    bare: switching((commit) => site.rebuildByHand("switch", commit)),
    fast: switching((commit) => site.rebuildByHand("switch --fast", commit)),
    ours: deploying(),
    usualHeap: deploying(NIX_HEAP),
  });
  return [
    versus("A changed deploy of a NixOS host, against bare `nixos-rebuild switch`", times.ours, times.bare, "ms", 0.9),
    versus("The same, against `nixos-rebuild switch --fast`", times.ours, times.fast, "ms"),
    versus("The same with Nix's own heap, against bare `nixos-rebuild switch`", times.usualHeap, times.bare, "ms"),
  ];
}

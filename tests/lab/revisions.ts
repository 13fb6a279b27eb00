import type { Repository } from "./repository.ts";

/** Pushes commits, and returns every way of naming one. Neighbours in the list name different commits. */
export async function revisionsOfEveryKind(repo: Repository) {
  const push = async (note: string, branch = "master") => ({ note, commit: await repo.commit({ note, branch }) });
  const old = await push("old on master");
  const oldSide = await push("old on a side branch", "some/branch");
  const side = await push("tip of a side branch", "some/branch");
  const decoy = await push("decoy", "other/master");
  const tagOnly = await push("only a tag reaches its child", "gone");
  const tagTip = await push("only a tag reaches this", "gone");
  const tip = await push("tip of master");
  await repo.tag("light", oldSide.commit);
  await repo.tag("v1.0", tagTip.commit, { annotated: true });
  await repo.git("push", "-q", "origin", ":refs/heads/gone");
  await repo.git("push", "-q", "origin", `${side.commit}:refs/heads/both`, `${old.commit}:refs/tags/both`);
  return [
    { revision: "some/branch", ...side },
    { revision: "master", ...tip },
    { revision: "other/master", ...decoy },
    { revision: "light", ...oldSide },
    { revision: "v1.0", ...tagTip },
    { revision: side.commit, ...side },
    { revision: old.commit, ...old },
    { revision: oldSide.commit.slice(0, 7), ...oldSide },
    { revision: tagOnly.commit.slice(0, 12).toUpperCase(), ...tagOnly },
    { revision: "refs/heads/both", ...side },
    { revision: "refs/tags/both", ...old },
  ];
}

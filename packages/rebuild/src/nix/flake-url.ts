import { quote, redact, UsageProblem } from "@homelab-deploy/protocol";

/** The flake that a host is configured with, apart from any revision. */
export interface FlakeUrl {
  /** For Nix, without a query. */
  base: string;
  /** Query parameters that every flake ref keeps, still percent-encoded. */
  parameters: string[];
  /** The same repository, as git names it. */
  remote: string;
  /** Nix downloads a tarball through the forge's API, and takes no `ref` beside `rev`. */
  forge: boolean;
  /** The branch, tag or commit that the URL names, which a request's own replaces. */
  revision?: string | undefined;
}

/** One commit, and a branch or tag that reaches it. */
export interface Pin {
  commit: string;
  ref: string;
}

const FORGES: Record<string, { host: string; suffix: string }> = {
  github: { host: "github.com", suffix: ".git" },
  gitlab: { host: "gitlab.com", suffix: ".git" },
  sourcehut: { host: "git.sr.ht", suffix: "" },
};
/** These describe one revision, which is the request's to choose. Of two equal keys, Nix would take the first. */
const REVISION_KEYS = ["ref", "rev", "narHash", "lastModified", "revCount"];
const NIX_KEYS = /^(dir|submodules|shallow|host|lfs|allRefs|exportIgnore|verifyCommit|keytype|publicKeys?)$/;
const FORMS = "Use git+https://…, git+ssh://…, git+file://…, git://…, github:OWNER/REPO, gitlab:… or sourcehut:….";

export function parseFlakeUrl(text: string): FlakeUrl {
  const refuse = (why: string, remedy: string): never => {
    throw new UsageProblem(`The flake URL ${quote(text)} ${why}.`, remedy);
  };
  if (text.includes("#")) refuse("names an output", "Leave out the #…: --hostname chooses the configuration.");
  if (/[\s\p{C}]/u.test(text)) refuse("holds a space or a control character", "Write a space as %20.");
  const [, base = "", query = ""] = /^([^?]*)\??(.*)$/.exec(text) ?? [];
  const parameters = query.split("&").filter((pair) => pair !== "" && !REVISION_KEYS.includes(keyOf(pair)));

  const given = new URLSearchParams(query.replaceAll("+", "%2B"));
  const revision = given.get("ref") || given.get("rev") || undefined;

  const [, kind = "", owner, repo, inPath] = /^([a-z]+):([^/]+)\/([^/]+)(?:\/(.*))?$/.exec(base) ?? [];
  const forge = Object.hasOwn(FORGES, kind) ? FORGES[kind] : undefined;
  if (forge) {
    const host = parameters.find((pair) => keyOf(pair) === "host")?.slice("host=".length) ?? forge.host;
    const suffix = repo?.endsWith(".git") ? "" : forge.suffix;
    // GitLab's subgroups are written owner%2Fgroup.
    const remote = `https://${host}/${owner}/${repo}${suffix}`.replace(/%2F/gi, "/").replace(/%3A/gi, ":");
    return { base: `${kind}:${owner}/${repo}`, parameters, remote, forge: true, revision: inPath || revision };
  }

  if (/^git\+ssh:\/\/(?:[^/@]*@)?[^/:@[]+:(?!\d+\/)/.test(base))
    refuse("has a colon before its path", "Write git+ssh://git@HOST/OWNER/REPO.");
  if (!/^(?:(?:git|git\+(?:https?|ssh)):\/\/[^/-][^/]*|git\+file:(?:\/\/)?)\/[^/]/.test(base)) {
    refuse("is not a git repository", /^(https?|ssh|file):\/\//.test(base) ? `Put git+ before it.` : FORMS);
  }
  const forGit = parameters.filter((pair) => !NIX_KEYS.test(keyOf(pair)));
  const remote = base.replace(/^git\+file:(\/\/)?/, "file://").replace(/^git\+/, "");
  return { base, parameters, remote: withQuery(remote, forGit), forge: false, revision };
}

/** Nix caches a branch's tip for an hour, so only a pinned commit is sure to be fresh. */
export function pinnedRef(flake: FlakeUrl, { commit, ref }: Pin): string {
  // Old Nix fetches only the default branch unless it is told which ref holds the commit.
  const where = flake.forge ? [] : [`ref=${ref.split("/").map(encodeURIComponent).join("/")}`];
  return withQuery(flake.base, [...flake.parameters, ...where, `rev=${commit}`]);
}

/** The commit that `pinnedRef` has put into a flake ref. */
export function pinnedCommit(flakeRef: string): string | undefined {
  return /[?&]rev=([0-9a-f]{40})$/.exec(flakeRef)?.[1];
}

export function isShallow({ parameters }: FlakeUrl): boolean {
  return parameters.find((pair) => keyOf(pair) === "shallow") === "shallow=1";
}

/** The repository as a message names it. */
export function describeRemote({ remote }: FlakeUrl): string {
  return redact(remote.replace(/^[a-z]+:\/\/(?:[^/]*@)?/, "").replace(/\?.*/, ""));
}

/** Equal for two URLs of one flake, whatever their protocol and credentials, such as `git.example.com/lab/hosts?dir=nix`. */
export function repositoryOf({ remote, parameters }: FlakeUrl): string {
  const [, scheme, host = "", port = "", path = ""] = /^(\w+):\/\/(?:[^/]*@)?(.*?)(:\d+)?(\/[^?]*)/.exec(remote) ?? [];
  // One forge has its own ports for SSH and HTTPS, but two servers on one machine differ by nothing else.
  const ownPort = scheme === "ssh" || [":80", ":443", ":9418"].includes(port) ? "" : port;
  const content = parameters.filter((pair) => /^(dir|submodules|lfs|exportIgnore)=(?!0?$)/.test(pair)).sort();
  return withQuery(`${host.toLowerCase()}${ownPort}${path.replace(/(\.git)?\/*$/, "")}`, content);
}

function keyOf(pair: string): string {
  return pair.split("=")[0] ?? "";
}

function withQuery(url: string, parameters: string[]): string {
  return parameters.length > 0 ? `${url}?${parameters.join("&")}` : url;
}

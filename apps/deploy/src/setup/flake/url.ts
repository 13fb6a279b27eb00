import { redact } from "@homelab-deploy/protocol";

export interface PublicUrl {
  url: string;
  hadCredentials: boolean;
}

const FORGE_URL = /^(github|gitlab|sourcehut):[^/]+\/[^/]/;
const GIT_URL = /^(?:git\+)?(https?|ssh|git|file):\/\/(?:([^/]*)@)?([^/]*)(\/.+)$/;
const HOST = /^(\w[\w.-]*|\[[\da-f:.]+\])(:\d+)?$/i;
const SCP_STYLE = /^(?:([\w.-]+)@)?(\w[\w.-]*|\[[\da-f:.]+\]):(?!\/\/|:)(.+)$/i;
/** These users' paths name a repository. Any other's start in its home directory. */
const FORGE_USERS = ["git", "gitea", "forgejo", "gitlab", "gogs", "gitolite"];
const SECRET_PARAMETER = /^[\w-]*(token|password|secret)=/i;

/** A flake URL, or a remote as git writes it, as a flake URL without credentials. Undefined if it is neither. */
export function toFlakeUrl(text: string): PublicUrl | undefined {
  const [, location = "", query = ""] = /^([^?]*)\??(.*)$/s.exec(text.trim().replaceAll(" ", "%20")) ?? [];
  const base = convert(location);
  if (base === undefined || /[#\s\p{C}]/u.test(base.url + query)) return undefined;
  const parameters = query.split("&").filter(Boolean);
  const kept = parameters.filter((pair) => !SECRET_PARAMETER.test(pair));
  const url = kept.length > 0 ? `${base.url}?${kept.join("&")}` : base.url;
  if (redact(url) !== url) return undefined;
  return { url, hadCredentials: base.hadCredentials || kept.length < parameters.length };
}

/** Compares the last two parts of the paths, which stay the same over SSH, HTTPS and github:. */
export function isSameRepository(a: string, b: string): boolean {
  const tail = (url: string): string =>
    url
      .replace(/(\.git)?\/?(\?.*)?$/, "")
      .split(/[:/]/)
      .slice(-2)
      .join("/");
  return tail(a) === tail(b);
}

function convert(location: string): PublicUrl | undefined {
  if (FORGE_URL.test(location)) return { url: location, hadCredentials: false };
  const [, scheme, login = "", host = "", path] =
    GIT_URL.exec(location.replace(/^git\+file:\/(?!\/)/, "file:///")) ?? [];
  if (scheme !== undefined) {
    if (scheme === "file" ? host !== "" : !HOST.test(host)) return undefined;
    // Over SSH the user is part of the address. Over HTTP it is often a token.
    const user = scheme === "ssh" ? (login.split(":")[0] ?? "") : "";
    const url = `${scheme === "git" ? "" : "git+"}${scheme}://${user && `${user}@`}${host}${path}`;
    return { url, hadCredentials: user !== login };
  }
  const [, user, server = "", place] = SCP_STYLE.exec(location) ?? [];
  if (place === undefined || place.includes("@") || /^(path|flake|file|tarball)$/.test(server)) return undefined;
  if (user === undefined && /^(github|gitlab|sourcehut)$/.test(server)) return undefined;
  const isWhole = /^[/~]/.test(place) || user === undefined || FORGE_USERS.includes(user);
  const url = `git+ssh://${user ? `${user}@` : ""}${server}/${isWhole ? place.replace(/^\//, "") : `~/${place}`}`;
  return { url, hadCredentials: false };
}

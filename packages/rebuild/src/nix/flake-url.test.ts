import { expect, test } from "bun:test";
import { UsageProblem } from "@homelab-deploy/protocol";
import * as fc from "fast-check";
import { holds, trickyText } from "../../../../tests/lab/properties.ts";
import { parseFlakeUrl, pinnedRef, repositoryOf } from "./flake-url.ts";

const commit = "a".repeat(40);
const PIN = `ref=refs/heads/x&rev=${commit}`;
const URLS = [
  ["git+https://h/a/b.git", "https://h/a/b.git", `git+https://h/a/b.git?${PIN}`],
  ["git+https://h/a?ref=main&dir=d&submodules=1", "https://h/a", `git+https://h/a?dir=d&submodules=1&${PIN}`],
  ["git+https://h/a?auth=1&shallow=1", "https://h/a?auth=1", `git+https://h/a?auth=1&shallow=1&${PIN}`],
  ["git+ssh://git@h:2222/a", "ssh://git@h:2222/a", `git+ssh://git@h:2222/a?${PIN}`],
  ["git+file:///srv/a", "file:///srv/a", `git+file:///srv/a?${PIN}`],
  ["git+file:/srv/a", "file:///srv/a", `git+file:/srv/a?${PIN}`],
  ["git://h/a", "git://h/a", `git://h/a?${PIN}`],
  ["github:o/r/some/branch?dir=d", "https://github.com/o/r.git", `github:o/r?dir=d&rev=${commit}`],
  ["gitlab:g%2Fsub/r?host=git.h&ref=b", "https://git.h/g/sub/r.git", `gitlab:g%2Fsub/r?host=git.h&rev=${commit}`],
  ["sourcehut:~o/r", "https://git.sr.ht/~o/r", `sourcehut:~o/r?rev=${commit}`],
];

test.each(URLS)("%s", (url, remote, pinned) => {
  const flake = parseFlakeUrl(url);
  expect([flake.remote, pinnedRef(flake, { commit, ref: "refs/heads/x" })]).toEqual([remote, pinned]);
});

test.each([
  "/etc/nixos",
  "path:/x",
  "https://h/a",
  "github:o",
  "git+https://h/a#host",
  "git+ssh://git@h:o/r",
  "git+ssh://-oX/a",
  "git@h:o/r",
  "git+ext::sh",
])("%s is refused", (url) => expect(() => parseFlakeUrl(url)).toThrow(UsageProblem));

test("whatever the query and the ref, Nix reads exactly one pin and the same dir", () => {
  const parameters = fc.shuffledSubarray([
    "ref=old",
    `rev=${"b".repeat(40)}`,
    "dir=a%20b",
    "submodules=1",
    "narHash=x",
    "ref=other",
  ]);
  const bases = fc.constantFrom(...URLS.map(([url]) => url.split("?")[0]));
  holds(
    fc.property(
      bases,
      parameters,
      trickyText.filter((text) => text.isWellFormed()),
      (base, query, name) => {
        const flake = parseFlakeUrl(`${base}?${query.join("&")}`);
        const pinned = pinnedRef(flake, { commit, ref: `refs/heads/${name}` });
        const read = new URLSearchParams(pinned.split("?")[1]);
        expect(pinned).toMatch(/^[^?#\s]+\?[^?#\s]+$/);
        expect(read.getAll("rev")).toEqual([commit]);
        expect(read.getAll("ref")).toEqual(flake.forge ? [] : [`refs/heads/${name}`]);
        expect(read.get("dir")).toBe(query.includes("dir=a%20b") ? "a b" : null);
        expect(flake.remote).not.toMatch(/\?|^git\+/);
      },
    ),
  );
});

test("any text is refused or gives git a URL, never an option", () => {
  holds(
    fc.property(fc.constantFrom("", "git://", "git+ssh://", "git+file:", "github:"), trickyText, (scheme, rest) => {
      let remote: string;
      try {
        remote = parseFlakeUrl(scheme + rest).remote;
      } catch (error) {
        return error instanceof UsageProblem;
      }
      return /^(git|https|ssh|file):\/\/\S+$/.test(remote);
    }),
  );
});

test("a repository is the same over any protocol, and another with another directory, path or server", () => {
  const count = (...urls) => new Set(urls.map((url) => repositoryOf(parseFlakeUrl(url)))).size;
  const https = "git+https://user:token@GitHub.com/lab/hosts.git";
  expect(repositoryOf(parseFlakeUrl(`${https}?dir=nix`))).toBe("github.com/lab/hosts?dir=nix");
  expect(count(https, "git+ssh://git@github.com:2222/lab/hosts?shallow=1&ref=main", "github:lab/hosts")).toBe(1);
  expect(count(https, `${https}?dir=a`, `${https}?submodules=1`, "git://github.com:1/lab/hosts", "github:lab/b")).toBe(
    5,
  );
});

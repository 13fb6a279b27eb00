import { expect, test } from "bun:test";
import { CacheAway, DownloadFailure } from "./download-failure.ts";

test("a cache that broke off stays the cause where Nix crashes after saying so, but not where it is killed", () => {
  const failure = new DownloadFailure({ url: "http://builder.lan:8472", publicKey: "" });
  failure.note(["error: unable to download 'http://builder.lan:8472/nar/x.nar': HTTP error 200"]);
  expect(failure.fault({ code: null, signal: "SIGSEGV" })).toBeInstanceOf(CacheAway);
  expect(failure.fault({ code: null, signal: "SIGKILL" }).message).toContain("out of memory");
});

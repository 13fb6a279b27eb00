import { expect, test } from "bun:test";
import {
  chownSync,
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
} from "node:fs";
import { binary, Process } from "../lab/processes.ts";
import { Sandbox } from "../lab/sandbox.ts";
import { describeUnless } from "../lab/skip.ts";

/** A host with no listener and no network, whose state directory has `db` in format version 1. */
function setUp() {
  const lab = new Sandbox();
  cpSync(`${import.meta.dir}/../formats/v1/secrets`, lab.path("root/var/lib/homelab-deploy"), { recursive: true });
  const install = (manifest, ...more) => {
    const file = lab.write("manifest.json", typeof manifest === "string" ? manifest : JSON.stringify(manifest));
    const args = ["install-secrets", "--manifest", file, "--system-root", lab.path("root"), ...more];
    return new Process(["sh", "-c", 'umask 077; exec "$@"', "sh", binary("hd-listener"), ...args], { env: lab.env })
      .exited;
  };
  return Object.assign(lab, { install, read: (path) => readFileSync(lab.path(path), "utf8") });
}

test("it installs what the host has, names what it lacks, and removes only its own files", async () => {
  await using lab = setUp();
  const manifest = { absent: { path: "/run/absent" }, db: { path: "/run/a b/db" } };
  expect(await lab.install(manifest)).toMatchObject({ code: 1, stderr: expect.stringContaining("secrets: absent.") });
  expect(lab.read("root/run/a b/db")).toBe("sample\n");
  expect(["root/run/a b", "root/run/a b/db"].map((path) => statSync(lab.path(path)).mode & 0o777)).toEqual([
    0o755, 0o400,
  ]);
  expect(await lab.install(manifest, "--allow-missing")).toMatchObject({
    code: 0,
    stderr: expect.stringContaining("warning"),
  });

  await lab.install({ db: { path: "/run/moved" } });
  expect([readdirSync(lab.path("root/run/a b")), lab.read("root/run/moved")]).toEqual([[], "sample\n"]);
  // Another tool takes the path over, with the same value.
  rmSync(lab.path("root/run/moved"));
  lab.write("root/run/moved", "sample\n");
  expect((await lab.install({})).code).toBe(0);
  expect(existsSync(lab.path("root/run/moved"))).toBe(true);
});

test("a file that was at the path before is there again once the secret is dropped", async () => {
  await using lab = setUp();
  for (const [value, mode] of [
    ["sample\n", 0o400],
    ["sample\n", 0o600],
    ["another", 0o400],
  ]) {
    rmSync(lab.path("root/keys"), { recursive: true, force: true });
    lab.write("root/keys/db", value, mode);
    for (let times = 0; times < 2; times++) await lab.install({ db: { path: "/keys/db" } });
    expect(lab.read("root/keys/db")).toBe("sample\n");
    await lab.install({});
    const left = [
      lab.read("root/keys/db"),
      statSync(lab.path("root/keys/db")).mode & 0o777,
      readdirSync(lab.path("root/keys")),
    ];
    expect(left).toEqual([value, mode, ["db"]]);
  }
});

test("no file of another tool is lost, whatever happens to the secret's file meanwhile", async () => {
  await using lab = setUp();
  const [declare, drop] = [() => lab.install({ db: { path: "/keys/db" } }), () => lab.install({})];
  lab.write("root/keys/db", "first");
  await declare();
  rmSync(lab.path("root/keys/db"));
  await drop();
  expect(lab.read("root/keys/db")).toBe("first");

  await declare();
  renameSync(lab.write("root/keys/next", "second"), lab.path("root/keys/db"));
  expect((await drop()).stderr).toContain("warning: /keys/db is no longer a secret's path");
  await declare();
  await drop();
  const files = readdirSync(lab.path("root/keys")).sort();
  expect(files.map((name) => lab.read(`root/keys/${name}`))).toEqual(["first", "second"]);
  expect(lab.read("root/keys/db")).toBe("second");
});

test("it never writes through a link, and a bad manifest installs nothing", async () => {
  await using lab = setUp();
  lab.write("outside/file", "untouched");
  mkdirSync(lab.path("root/run/dir"), { recursive: true });
  symlinkSync(lab.path("outside"), lab.path("root/run/link"));
  for (const name of ["db", ".db.new"]) symlinkSync(lab.path("outside/file"), lab.path(`root/run/${name}`));
  expect((await lab.install({ db: { path: "/run/link/file" } })).stderr).toContain("/run/link is a link");
  expect((await lab.install({ db: { path: "/run/dir" } })).stderr).toMatch(
    /db at \/run\/dir: A directory is in its place/,
  );
  expect((await lab.install({ db: { path: "/run/db" } })).code).toBe(0);
  expect([lab.read("outside/file"), lab.read("root/run/db")]).toEqual(["untouched", "sample\n"]);

  const mistakes = [
    [{ db: { path: "/../outside/file" } }, "db.path must be a file's absolute path"],
    [{ db: { path: "run/db" } }, "db.path must be a file's absolute path"],
    [{ db: { path: "/nix/store/db" } }, "Nix store"],
    [{ db: { path: "/run/db", mode: 400 } }, "db.mode must be a string"],
    [{ db: { path: "/run/db", mode: "4755" } }, "db.mode must be octal"],
    [{ db: { path: "/run/db" }, other: { path: "/run/db" } }, "same path"],
    [{ "../db": { path: "/run/db" } }, "must be a name"],
    ["[]", "not a JSON object"],
  ];
  for (const [manifest, said] of mistakes)
    expect(await lab.install(manifest)).toMatchObject({ code: 2, stderr: expect.stringContaining(said) });
  expect([lab.read("outside/file"), lab.read("root/run/db")]).toEqual(["untouched", "sample\n"]);
});

describeUnless(process.getuid() !== 0 && "giving a file away needs root", "as root", () => {
  test("it gives the file to its owner and group, by the system's own accounts", async () => {
    await using lab = setUp();
    lab.write("root/etc/passwd", "app:x:990:991::/:\n");
    lab.write("root/etc/group", "app:x:991:\nweb:x:992:\n");
    const idsWith = async (fields) => {
      const done = await lab.install({ db: { path: "/run/db", ...fields } });
      const { uid, gid, mode } = statSync(lab.path("root/run/db"));
      return done.code === 0 ? [uid, gid, mode & 0o777] : done.stderr;
    };
    expect(await idsWith({ owner: "app" })).toEqual([990, 991, 0o400]);
    expect(await idsWith({ owner: "app", group: "web", mode: "440" })).toEqual([990, 992, 0o440]);
    expect(await idsWith({ owner: 1234, group: null })).toEqual([1234, 0, 0o400]);
    expect(await idsWith({ owner: "nobody-here" })).toContain('there is no user "nobody-here"');
    chownSync(lab.path("root/run/db"), 5, 5);
    expect(await idsWith({})).toEqual([0, 0, 0o400]);

    mkdirSync(lab.path("root/home/app"), { recursive: true });
    chownSync(lab.path("root/home/app"), 990, 991);
    await lab.install({ db: { path: "/home/app/.config/db", owner: "app" } });
    expect(statSync(lab.path("root/home/app/.config"))).toMatchObject({ uid: 990, gid: 991 });
  });
});

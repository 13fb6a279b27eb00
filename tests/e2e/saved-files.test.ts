import { expect, test } from "bun:test";
import { Lab } from "../lab/lab.ts";

const SAVED_AS = {
  plain: (text) => text,
  "a BOM and CRLF": (text) => `\uFEFF${text.replaceAll("\n", "\r\n")}`,
  "UTF-16": (text) => Buffer.from(`\uFEFF${text}`, "utf16le"),
  "big-endian UTF-16": (text) => Buffer.from(`\uFEFF${text}`, "utf16le").swap16(),
  "stray spaces": (text) =>
    text
      .replace(/"(test|dns|web1|hosts.json)"/g, '" $1 "')
      .replace(/^/gm, " \t")
      .replace(/$/gm, " "),
  "no-break spaces": (text) => text.replaceAll(" = ", "\u00a0=\u00a0"),
  capitals: (text) =>
    text.replace(/\b(nats_url|nkey_file|aliases|tiers?|role|batch)\b|\[hosts|"test"|\.test\]/g, (word) =>
      word.toUpperCase(),
    ),
};
const NO_FLAGS = { HOMELAB_DEPLOY_NATS_URL: "", HOMELAB_DEPLOY_NKEY_FILE: "" };

test("config, inventory and key give the same result however they were saved", async () => {
  await using lab = await Lab.start({ web1: {}, web2: { role: "dns" } });
  const key = await Bun.file(lab.nats.key("admin")).text();
  const config = `nats_url = "127.0.0.1:${lab.nats.port}"\nnkey_file = "~/admin.nkey"\ninventory = "hosts.json"\nconnect_timeout = 90
[aliases]\nboth = ["web1", "web2"]\n[tiers.test]\nbatch = 1\n[hosts.web2]\ntier = "test"\nrole = "dns"\n`;
  for (const [form, save] of Object.entries(SAVED_AS)) {
    lab.write("home/admin.nkey", save(key));
    lab.write("hosts.json", save('{\n"web1": {"tier": "test"}\n}\n'));
    const env = { ...NO_FLAGS, XDG_STATE_HOME: lab.path(form) };
    const done = await lab.cli(["both", "--dry-run", "--config", lab.write("config.toml", save(config))], env);
    expect([form, done.output]).toEqual([form, expect.stringContaining("Wave 1: web1\nWave 2: web2\n")]);
  }
});

test("a file that cannot be understood is named, with the line and the cause", async () => {
  await using lab = await Lab.start({});
  const cases = [
    ["--config", "# mine\nbranch = main\n", /file, line 2: invalid value/],
    ["--config", "\nbranch = “main”\n", /file, line 2: .*curly quotes/s],
    ["--config", '\n\nbrnach = "main"\n', /file, line 3: .*Did you mean branch\?/],
    ["--config", '\naction = "tset"\n', /action in \S+file, line 2 is "tset"/],
    [
      "--config",
      '[hosts.ns1]\ntier = "prod"\n[hosts.ns2]\ntier = "staging"\n',
      /file, line 4: ns2.tier must be one of test, prod/,
    ],
    ["--inventory", '{\n"ns1": {"tier": "prod"}\n"ns2": {}\n}', /file, line 3: /],
    ["--inventory", '{\n"ns1": {"tier": "prod"},\n"ns2": {\n"teir": "prod"}\n}', /file, line 3: ns2.tier is missing/],
  ];
  for (const [flag, text, message] of cases) {
    const done = await lab.cli(["deploy.test.all", flag, lab.write("file", text)]);
    expect([done.code, done.stderr]).toEqual([2, expect.stringMatching(message)]);
  }
});

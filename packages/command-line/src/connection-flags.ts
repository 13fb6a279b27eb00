import { basename } from "node:path";
import {
  type BusSettings,
  DEFAULT_DISCOVER_SUBJECT,
  type KeySource,
  Subject,
  Template,
  UsageProblem,
} from "@homelab-deploy/protocol";
import { optional, repeated, required, toggle, type Values, withDefault } from "./flags.ts";
import { AnyText, NatsUrls } from "./values.ts";

/** The flags that all three binaries take. */
export const connectionFlags = {
  "nats-url": required(NatsUrls, {
    hint: "URL",
    about: "A NATS server, or a comma list",
    firstRun: "To set up a fleet, run hd-deploy init. If you have, name its config.toml with --config.",
  }),
  "nkey-file": {
    ...optional(AnyText, { hint: "FILE", about: "An NKey seed, a .creds file or an SSH Ed25519 key", path: true }),
    required: true,
    rival: "nkey-command",
  },
  "nkey-command": {
    ...optional(AnyText, { hint: "SHELL", about: "A command that prints one, instead" }),
    rival: "nkey-file",
  },
  "tls-ca": optional(AnyText, { hint: "FILE", about: "The CA that signed the server's certificate", path: true }),
  "tls-cert": optional(AnyText, { hint: "FILE", about: "A client certificate, for mutual TLS", path: true }),
  "tls-key": optional(AnyText, { hint: "FILE", about: "That certificate's key", path: true }),
  "tls-first": toggle("Start with TLS, as handshake_first and proxies that end TLS expect"),
  "discover-subject": withDefault(Subject, DEFAULT_DISCOVER_SUBJECT, {
    hint: "SUBJECT",
    about: "Where hosts are found",
  }),
  "deploy-subject": repeated(Template, { hint: "TEMPLATE", about: "A subject over <hostname>, <tier> and <role>" }),
  "response-prefix": optional(Subject, { hint: "SUBJECT", about: "What reply subjects start with" }),
};

export function busSettings(
  values: Values<typeof connectionFlags>,
  name: string,
  connectTimeoutMs: number,
): BusSettings {
  const tls = { ca: values["tls-ca"], cert: values["tls-cert"], key: values["tls-key"] };
  if ((tls.cert === undefined) !== (tls.key === undefined)) {
    throw new UsageProblem("Only one of --tls-cert and --tls-key is given.", "Mutual TLS needs both.");
  }
  const plain = values["nats-url"].find((url) => url.startsWith("ws:"));
  if (plain && (values["tls-first"] || tls.ca || tls.cert)) {
    throw new UsageProblem(
      `${plain} is not encrypted, but a --tls-* flag asks for TLS.`,
      "Write wss://, or leave out the --tls-* flags.",
    );
  }
  return {
    servers: values["nats-url"],
    key: keySource(values["nkey-file"], values["nkey-command"]),
    tls,
    tlsFirst: values["tls-first"],
    connectTimeoutMs,
    name,
  };
}

export function keySource(file: string | undefined, command: string | undefined): KeySource {
  if (file === undefined) return { command: command ?? "" };
  if (!/^S?U[A-Z2-7]{55,56}$/.test(basename(file))) return { file };
  throw new UsageProblem(
    "A key itself is given in place of a key file.",
    "Save the seed in a file with mode 0600, and name that.",
  );
}

import {
  Address,
  AnyText,
  Duration,
  optional,
  PositiveInteger,
  readSecretFile,
  readTextFile,
  repeated,
  type Values,
  withDefault,
} from "@homelab-deploy/command-line";
import { isLoopback } from "@homelab-deploy/http";
import { type HttpAddress, UsageProblem } from "@homelab-deploy/protocol";
import * as v from "valibot";

const CommaList = v.pipe(
  v.string(),
  v.transform((text) => text.split(",").map((each) => each.trim().toLowerCase())),
);
const Origins = v.pipe(
  CommaList,
  v.check(
    (origins) => origins.every((origin) => /^[a-z][\w+.-]*:\/\/[^/*]+\/?$/.test(origin)),
    "must be origins such as https://chat.example.com, with no wildcard or path.",
  ),
);

const Hosts = v.pipe(
  CommaList,
  v.check(
    (hosts) => hosts.every((host) => /^[\w.-]+(:\d+)?$/.test(host)),
    "must be names such as mcp.example.com, with no scheme.",
  ),
);

// In the config file, http_address and token_file are those of hd-deploy serve.
export const httpFlags = {
  "http-address": {
    ...withDefault(Address, "127.0.0.1:8471", { hint: "HOST:PORT", about: "Where to listen" }),
    notFromFile: true,
  },
  "token-file": {
    ...optional(AnyText, { hint: "FILE", about: "The bearer token that clients must send", path: true }),
    notFromFile: true,
  },
  "allowed-origins": repeated(Origins, { hint: "ORIGIN,...", about: "Web pages that may call" }),
  "allowed-hosts": repeated(Hosts, {
    hint: "NAME,...",
    about: "Names that clients may use, besides localhost and addresses",
  }),
  "http-cert": optional(AnyText, { hint: "FILE", about: "A certificate, to serve HTTPS", path: true }),
  "http-key": optional(AnyText, { hint: "FILE", about: "That certificate's key", path: true }),
  "session-timeout": withDefault(Duration, "30m", {
    hint: "DURATION",
    about: "When an unused session is put away, until its client is back",
  }),
  "max-sessions": withDefault(PositiveInteger, "32", { hint: "N", about: "How many sessions may be open" }),
};

export interface HttpSettings {
  address: HttpAddress;
  token: string | undefined;
  origins: string[];
  hosts: string[];
  tls: { cert: string; key: string } | undefined;
  sessionTimeoutMs: number;
  maxSessions: number;
}

export function httpSettings(values: Values<typeof httpFlags>, admin: boolean): HttpSettings {
  const { "http-address": address, "token-file": tokenFile, "http-cert": cert, "http-key": key } = values;
  if (!tokenFile && (admin || !isLoopback(address))) {
    throw new UsageProblem(
      `${admin ? "With --enable-admin" : "Off loopback"}, HTTP needs a bearer token.`,
      "Pass --token-file FILE.",
    );
  }
  if (!cert !== !key) throw new UsageProblem("Only one of --http-cert and --http-key is given.", "HTTPS needs both.");
  return {
    address,
    token: tokenFile && readSecretFile(tokenFile),
    origins: values["allowed-origins"]
      .flat()
      .map((origin) => origin.replace(/\/$/, "").replace(/^(https:.*):443$|^(http:.*):80$/, "$1$2")),
    hosts: ["localhost", address.host, ...values["allowed-hosts"].flat().map((host) => host.replace(/:\d+$/, ""))],
    tls: cert && key ? { cert: readTextFile(cert), key: readTextFile(key) } : undefined,
    sessionTimeoutMs: values["session-timeout"],
    maxSessions: values["max-sessions"],
  };
}

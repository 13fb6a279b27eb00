import {
  AnyText,
  connectionFlags,
  Duration,
  Label,
  logFlags,
  optional,
  repeated,
  required,
  withDefault,
} from "@homelab-deploy/command-line";
import { Name, Tier } from "@homelab-deploy/protocol";
import * as v from "valibot";

export const flags = {
  hostname: required(Name, { hint: "NAME", about: "This host's name in subjects and in nixosConfigurations" }),
  tier: required(Tier, { hint: "test|prod", about: "This host's tier" }),
  role: optional(Name, { hint: "NAME", about: "This host's role" }),
  label: repeated(Label, { hint: "KEY=VALUE", about: "A label to select this host by" }),
  "flake-url": required(AnyText, { hint: "URL", about: "The flake's git repository" }),
  ...connectionFlags,
  timeout: withDefault(Duration, "600", {
    hint: "DURATION",
    about: "The limit for a build, and again for an activation",
  }),
  "state-dir": optional(AnyText, { hint: "DIR", about: "Instead of /var/lib/homelab-deploy", path: true }),
  "rebuild-command": optional(AnyText, { hint: "PATH", about: "Instead of nixos-rebuild on PATH" }),
  "rebuild-arg": repeated(v.string(), { hint: "ARG", about: "An extra argument for nixos-rebuild", dashes: true }),
  "system-root": withDefault(AnyText, "/", { hint: "DIR", about: "For labs: manage the system under DIR", path: true }),
  ...logFlags,
};

import { isUserKey } from "@homelab-deploy/bus";
import {
  Address,
  AnyText,
  connectionFlags,
  Duration,
  Label,
  LongDuration,
  logFlags,
  optional,
  PositiveInteger,
  repeated,
  required,
  toggle,
  withDefault,
} from "@homelab-deploy/command-line";
import {
  AttributeName,
  choice,
  isFullHash,
  MAX_JOB_STARTS_PER_MINUTE,
  Name,
  PublicKey,
  Revision,
  shortBranch,
  Tier,
} from "@homelab-deploy/protocol";
import * as v from "valibot";

const NoSeed = v.pipe(
  v.string(),
  v.check(
    (text) => !text.startsWith("S"),
    "must be a public key, not a seed: hd-deploy keygen --public FILE prints it.",
  ),
);

const TrustedKey = v.pipe(
  NoSeed,
  v.transform((text) => text.trim().split(/=(.*)/s, 2) as [string, string?]),
  v.tuple([
    v.pipe(v.string(), v.check(isUserKey, "must be a user's whole public key, which starts with U.")),
    v.optional(Name),
  ]),
);

const Branch = v.pipe(
  v.string(),
  v.transform(shortBranch),
  Revision,
  v.check((name) => !name.startsWith("refs/") && !isFullHash(name), "must be a branch, not a tag or a commit."),
);

const HttpUrl = v.pipe(
  v.string(),
  v.check((url) => /^https?:$/.test(URL.parse(url)?.protocol ?? ""), "must be an http:// or https:// URL."),
);

export const flags = {
  hostname: required(Name, { hint: "NAME", about: "This host's name in subjects" }),
  tier: required(Tier, { hint: "test|prod", about: "This host's tier" }),
  role: optional(Name, { hint: "NAME", about: "This host's role" }),
  label: repeated(Label, { hint: "KEY=VALUE", about: "A label to select this host by" }),
  "flake-url": required(AnyText, { hint: "URL", about: "The flake's git repository" }),
  "flake-attribute": optional(AttributeName, {
    hint: "NAME",
    about: "Its name in nixosConfigurations, if not the hostname",
  }),
  specialisation: optional(AttributeName, {
    hint: "NAME",
    about: "The specialisation to run, instead of the one it runs",
  }),
  activation: optional(choice(["direct", "nixos-rebuild"]), {
    hint: "direct|nixos-rebuild",
    about: "Verify before the boot default moves, or leave the switch to nixos-rebuild",
  }),
  "builder-key": repeated(v.pipe(NoSeed, v.trim(), PublicKey), {
    hint: "KEY",
    about: "Download systems from a builder with this public key",
  }),
  "build-fallback": toggle("Build here while no builder answers"),
  follow: optional(Branch, { hint: "BRANCH", about: "Deploy each new tip of this branch without being asked" }),
  "follow-interval": withDefault(Duration, "5m", { hint: "DURATION", about: "How often to look at that branch" }),
  ...connectionFlags,
  timeout: withDefault(Duration, "600", {
    hint: "DURATION",
    about: "The limit for a build, and again for an activation",
  }),
  "state-dir": optional(AnyText, { hint: "DIR", about: "Instead of /var/lib/homelab-deploy", path: true }),
  "rebuild-command": optional(AnyText, { hint: "PATH", about: "Instead of nixos-rebuild on PATH" }),
  "rebuild-arg": repeated(v.string(), { hint: "ARG", about: "An extra argument for nixos-rebuild", dashes: true }),
  "system-root": withDefault(AnyText, "/", { hint: "DIR", about: "For labs: manage the system under DIR", path: true }),
  "health-unit": repeated(AnyText, { hint: "UNIT", about: "A unit that must be active after a switch" }),
  "health-command": repeated(AnyText, { hint: "SHELL", about: "A command that must succeed after a switch" }),
  "health-url": repeated(HttpUrl, { hint: "URL", about: "A URL that must answer below 400 after a switch" }),
  "ignore-unit": repeated(AnyText, { hint: "GLOB", about: "Units whose failure is only a warning" }),
  "journal-unit": repeated(AnyText, {
    hint: "GLOB",
    about: "Units whose journal clients may read; unless given, all on a test host and none on prod",
  }),
  "health-timeout": withDefault(Duration, "60", { hint: "DURATION", about: "How long the checks are retried" }),
  "confirm-timeout": withDefault(Duration, "60", {
    hint: "DURATION",
    about: "How long a new NATS connection may take",
  }),
  "no-rollback": toggle("Leave a failed system in place"),
  "pre-deploy-hook": optional(AnyText, { hint: "SHELL", about: "Runs before an activation, and can veto it" }),
  "post-deploy-hook": optional(AnyText, { hint: "SHELL", about: "Runs after a deploy, told its outcome" }),
  "reboot-command": optional(AnyText, { hint: "SHELL", about: "Instead of systemctl reboot" }),
  "keep-generations": optional(PositiveInteger, { hint: "N", about: "Delete generations but the newest N" }),
  "keep-generations-for": optional(LongDuration, { hint: "DURATION", about: "Delete generations only at this age" }),
  "trusted-key": repeated(TrustedKey, {
    hint: "KEY[=NAME]",
    about: "Take only requests that such a public key has signed",
  }),
  "allow-ref": repeated(AnyText, { hint: "PATTERN", about: "Run only commits that such a branch or tag reaches" }),
  "allowed-signers": optional(AnyText, {
    hint: "FILE",
    about: "Run only commits that an SSH key in FILE has signed",
    path: true,
  }),
  "rate-limit": withDefault(PositiveInteger, `${MAX_JOB_STARTS_PER_MINUTE}`, {
    hint: "N",
    about: "Job starts per minute",
  }),
  "metrics-address": optional(Address, { hint: "HOST:PORT", about: "Serve Prometheus metrics there" }),
  ...logFlags,
};

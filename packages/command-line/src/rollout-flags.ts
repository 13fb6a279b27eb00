import {
  choice,
  MAX_LEASE_MS,
  Name,
  REBOOT_MODES,
  type RolloutSettings,
  type Tier,
  UsageProblem,
} from "@homelab-deploy/protocol";
import * as v from "valibot";
import type { Config, Section } from "./config.ts";
import { refuseUnknownSettings } from "./config.ts";
import { optional, toggle, withDefault } from "./flags.ts";
import { type Environment, readFlags, type Scanned } from "./parse.ts";
import { Duration, PositiveInteger } from "./values.ts";

const Count = v.pipe(v.string(), v.regex(/^\d{1,6}$/, "must be a whole number."), v.transform(Number));
const Canary = v.pipe(
  v.string(),
  v.transform((text) => (/^\d+$/.test(text) ? Number(text) : text.split(",").map((name) => name.trim()))),
  v.check(
    (canary) => typeof canary === "number" || v.is(v.array(Name), canary),
    "must be a number, or hostnames with commas between.",
  ),
);
const Batch = v.pipe(
  v.string(),
  v.regex(/^([1-9]\d{0,5}|([1-9]\d?|100) ?%)$/, "must be a number of hosts, or a share from 1% to 100%."),
  v.transform((text) => (text.endsWith("%") ? { percent: Number.parseInt(text, 10) } : { hosts: Number(text) })),
);
const LeaseTime = v.pipe(
  Duration,
  v.minValue(1000, "must be a second or more."),
  v.maxValue(MAX_LEASE_MS, "must be at most 10m."),
);

export const rolloutFlags = {
  "build-first": toggle("Build on every host before any activates"),
  canary: optional(Canary, { hint: "N|HOST,...", about: "These go first, and must be healthy" }),
  soak: optional(Duration, { hint: "DURATION", about: "Check the canaries again after this long" }),
  batch: optional(Batch, { hint: "N|P%", about: "How many hosts activate at once" }),
  "one-per-role": toggle("Never activate two hosts of a role at once"),
  "max-failures": optional(Count, {
    hint: "N",
    about: "How many hosts may fail before the rollout stops; 0 unless given",
  }),
  "rollback-all": toggle("When the rollout stops, return the finished hosts too"),
  "max-builds": optional(PositiveInteger, { hint: "N", about: "How many hosts build at once" }),
  reboot: {
    ...optional(choice(REBOOT_MODES), {
      hint: "always|if-needed",
      about: "Reboot wave by wave; alone it means always",
    }),
    bare: REBOOT_MODES,
  },
  "reboot-timeout": withDefault(Duration, "10m", { hint: "DURATION", about: "How long a reboot may take" }),
  "lease-time": withDefault(LeaseTime, "30s", {
    hint: "DURATION",
    about: "How long hosts stay reserved if this client dies",
  }),
  "skip-offline": toggle("Make a host that is offline a warning"),
};

/** A deploy's rollout settings. Those of a tier apply once its hosts turn out to be among the targets. */
export interface RolloutChoice {
  /** Whether any target could make it a staged one. */
  mayBeStaged: boolean;
  forTiers(tiers: (Tier | undefined)[]): RolloutSettings;
}

/** The stronger source wins: flags, the environment, `sections` (such as an alias's), prod's, test's, the file's top. */
export function chooseRollout(scanned: Scanned, env: Environment, config: Config, sections: Section[]): RolloutChoice {
  const forTiers = (tiers: (Tier | undefined)[]): RolloutSettings => {
    const ofTiers = (["test", "prod"] as const).flatMap(
      (tier) => (tiers.includes(tier) && config.tiers.get(tier)) || [],
    );
    for (const section of [...ofTiers, ...sections]) refuseUnknownSettings(section, Object.keys(rolloutFlags));
    const layers = [config, ...ofTiers, ...sections];
    const settings = new Map(layers.flatMap((each) => [...each.settings]));
    const place = (name: string): string => (layers.findLast((each) => each.settings.has(name)) ?? config).place(name);
    return toSettings(readFlags(rolloutFlags, scanned, env, { file: config.file, place, settings }));
  };
  const all = [forTiers(["test"]), forTiers(["prod"])];
  return { mayBeStaged: all.some(({ staged }) => staged), forTiers };
}

function toSettings(values: ReturnType<typeof readFlags<typeof rolloutFlags>>): RolloutSettings {
  const { canary = 0, soak, batch, reboot } = values;
  if (soak !== undefined && values.canary === undefined)
    throw new UsageProblem("--soak needs canaries to watch.", "Add --canary 1.");
  const stepwise = [
    canary,
    batch,
    reboot,
    values["build-first"],
    values["one-per-role"],
    values["rollback-all"],
    values["max-builds"],
  ];
  return {
    staged: stepwise.some(Boolean) || values["max-failures"] !== undefined,
    canary,
    soakMs: soak,
    batch,
    onePerRole: values["one-per-role"],
    maxFailures: values["max-failures"] ?? 0,
    maxBuilds: values["max-builds"],
    rollbackAll: values["rollback-all"],
    skipOffline: values["skip-offline"],
    reboot,
    rebootTimeoutMs: values["reboot-timeout"],
    leaseMs: values["lease-time"],
  };
}

import type { Environment } from "../process/run.ts";

/** Adds a setting for every git that runs under this environment, Nix's too, after those that it has already. */
export function withGitConfig(env: Environment, key: string, value: string): Environment {
  const count = Number(env.GIT_CONFIG_COUNT || 0);
  // git has its own error for that.
  if (!Number.isInteger(count)) return env;
  return {
    ...env,
    GIT_CONFIG_COUNT: String(count + 1),
    [`GIT_CONFIG_KEY_${count}`]: key,
    [`GIT_CONFIG_VALUE_${count}`]: value,
  };
}

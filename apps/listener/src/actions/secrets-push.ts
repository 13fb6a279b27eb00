import { sync } from "@homelab-deploy/files";
import { Fault, plural, type RequestOf } from "@homelab-deploy/protocol";
import { specialisationsOf } from "@homelab-deploy/rebuild";
import { isSwitching } from "../job/activation/control.ts";
import type { JobContext } from "../job/context.ts";
import type { Outcome } from "../job/outcome.ts";
import { restartUnits } from "../job/steps/restart-units.ts";
import { rootedSystems } from "../job/steps/roots.ts";
import { fullUnitName, warnOfFailedUnits } from "../job/steps/units-to-restart.ts";
import { Installer } from "../secrets/installer.ts";
import { declaredBy } from "../secrets/manifest.ts";
import { describeMissing } from "../secrets/missing.ts";

/** Keeps the pushed values, installs those that the running system declares, and restarts the units of those that changed. */
export async function secretsPush(request: RequestOf<"secrets-push">, context: JobContext): Promise<Outcome> {
  const { reporter, settings, pushedSecrets: values } = context;
  if (!values) throw new Fault("internal_error", "This push has reached its job without its values.", "Push again.");
  if (await isSwitching(context))
    throw new Fault("already_running", "Someone is switching this host.", "Push again when they are done.");
  const installer = new Installer(settings);
  const { store } = installer;
  const manifest = installer.currentManifest();
  const fresh = values.filter(({ name, value }) => !store.read(name)?.value.equals(Buffer.from(value, "base64")));
  context.signal.throwIfAborted();
  reporter.started();
  reporter.phase("activate");
  // After a power cut, the listener must not say that nothing had changed.
  sync(context.job.dir.events.path);
  // A restart may cut the host off.
  await reporter.relayed();

  store.write(fresh);
  const { replaced, missing, problems } = installer.install(manifest, true);
  const pushed = values.map(({ name }) => name);
  const pruned = request.prune ? prune(installer, [...pushed, ...Object.keys(manifest)], context) : [];
  if (missing.length > 0) reporter.warn(`the running system declares ${describeMissing(missing, settings.hostname)}`);
  const declared = [...pushed, ...replaced].filter((name) => Object.hasOwn(manifest, name));
  const upToDate = declared.filter((name) => !Object.hasOwn(installer.restartsDue, name));
  // A service must not start on half of its new secrets.
  const { restarted, failures } =
    problems.length > 0 ? { restarted: [], failures: [] } : await restartDue(installer, declared, context);
  if (failures.length === 0)
    await warnOfFailedUnits(
      upToDate.flatMap((name) => manifest[name]?.restartUnits ?? []),
      context,
    );

  const kept = fresh.map(({ name }) => name).filter((name) => !Object.hasOwn(manifest, name));
  const done = [
    sentence("Installed", replaced),
    sentence("Kept for a deploy that declares it:", kept),
    sentence("Deleted", pruned),
    sentence("Restarted", restarted),
  ].flat();
  const changed = done.length + fresh.length > 0;
  const errors = [...problems, ...failures];
  if (errors.length > 0) {
    const remedy = "The host keeps the new values, and the next push tries the rest again.";
    return { error: "secret_failed", message: [...errors, ...done, remedy].join("\n"), changed };
  }
  return { message: done.join("\n") || `${plural(values.length, "secret")} unchanged`, changed };
}

/** Restarts the units that lack the present value of one of these secrets. */
async function restartDue(
  installer: Installer,
  names: string[],
  context: JobContext,
): Promise<{ restarted: string[]; failures: string[] }> {
  const due = Object.entries(installer.restartsDue)
    .filter(([name]) => names.includes(name))
    .map(([name, units]) => [name, units.map(fullUnitName)] as const);
  const listed = [...new Set(due.flatMap(([, units]) => units))];
  const { restarted, failed, stillDue } = await restartUnits(listed, installer.leftDown, context);
  // A unit that no secret lists went down with one of them, and nothing tells with which.
  const dueOf = (units: string[]): string[] =>
    stillDue.filter((unit) => units.includes(unit) || !listed.includes(unit));
  installer.noteRestarts(
    { ...installer.restartsDue, ...Object.fromEntries(due.map(([name, units]) => [name, dueOf(units)])) },
    [...installer.leftDown.filter((unit) => !listed.includes(unit)), ...stillDue],
  );
  // No journal is quoted, because a service may print the value that it cannot use.
  const failures = [...failed].map(
    ([unit, trouble]) => `${unit} ${trouble}. See: hd-deploy logs ${context.settings.hostname} --unit ${unit}`,
  );
  return { restarted, failures };
}

/** Deletes the values that no system on this host declares, so that every rollback still finds its own. */
function prune({ store, system }: Installer, wanted: string[], context: JobContext): string[] {
  const generations = system.generations().map((generation) => generation.system);
  const systems = [system.snapshot().running, system.booted(), ...generations, ...rootedSystems(context)];
  const specialisations = systems.flatMap((each) => (each ? specialisationsOf(each) : []));
  const needed = new Set([...wanted, ...[...systems, ...specialisations].flatMap(declaredBy)]);
  const unused = store.names().filter((name) => !needed.has(name));
  for (const name of unused) store.remove(name);
  return unused;
}

function sentence(start: string, names: string[]): string[] {
  return names.length > 0 ? [`${start} ${names.join(", ")}`] : [];
}

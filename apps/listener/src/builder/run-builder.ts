import { once } from "node:events";
import { Bus } from "@homelab-deploy/bus";
import { answerHelp, EXIT, stopSignal, VERSION } from "@homelab-deploy/command-line";
import { BUILDER_GROUP, messageOf } from "@homelab-deploy/protocol";
import { findTool, repositoryOf } from "@homelab-deploy/rebuild";
import { serveText } from "../metrics/endpoint.ts";
import { connectionLogger } from "../service/connection-log.ts";
import { Responder } from "../service/responder.ts";
import { claimStateDir } from "../state/claim.ts";
import { Builder } from "./builder.ts";
import { openCache } from "./cache/open.ts";
import { Checks } from "./checks.ts";
import { renderMetrics } from "./metrics.ts";
import { Requests } from "./requests.ts";
import { readSettings, usage } from "./settings.ts";

/** How long the last messages to waiting hosts may delay a stop. */
const STOP_GRACE_MS = 500;

/** Builds for hosts until told to stop. */
export async function runBuilder(args: string[]): Promise<number> {
  if (await answerHelp(args, usage)) return EXIT.ok;
  const settings = readSettings(args, process.env);
  const { log, stateDir, subject, cacheAddress: address, copyTo } = settings;
  const stopped = once(stopSignal(), "abort");
  for (const tool of ["git", "nix", "nix-store"]) findTool(tool, process.env);
  await claimStateDir(stateDir);
  const cache = await openCache({ stateDir, address, copyTo, env: process.env, log });
  const bus = new Bus(settings.bus);
  const builder = new Builder(settings, cache, () => bus.connected);
  log.info("starting", { version: VERSION, subject, repository: repositoryOf(settings.flake), ...builder.address });
  void builder.resume().catch((error: unknown) => log.error("not_served", { message: messageOf(error) }));
  const checks = new Checks(settings, builder.runner, cache);
  void checks.prepareCache().then((findings) => {
    for (const { level, message } of findings) if (level === "error") log.error("cache_unusable", { message });
  });

  const requests = new Requests(settings, builder, checks, new Responder(bus, "builder"), () => bus.publicKey);
  bus.observe(connectionLogger(log));
  const cleanups = [
    bus.subscribe(subject, (delivery) => requests.take(delivery, true), BUILDER_GROUP),
    bus.subscribe(subject, (delivery) => requests.take(delivery, false)),
  ];
  bus.start();
  if (settings.metricsAddress)
    serveText(settings.metricsAddress, log, () => renderMetrics(builder, cache, bus.connected));

  await stopped;
  log.info("stopping", { builds: builder.queue.builds.length });
  for (const unsubscribe of cleanups) unsubscribe();
  await Promise.all([builder.stop(), Promise.race([bus.flush(), Bun.sleep(STOP_GRACE_MS)]), cache.stop()]);
  bus.close();
  return EXIT.ok;
}

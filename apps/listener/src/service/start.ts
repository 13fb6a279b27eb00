import { Bus } from "@homelab-deploy/bus";
import { VERSION } from "@homelab-deploy/command-line";
import { type Launcher, missingTools, requiredTools } from "../job/launch.ts";
import { Offers } from "../secrets/offers.ts";
import type { Settings } from "../settings.ts";
import { claimStateDir } from "../state/claim.ts";
import { currentChecks } from "../state/current-checks.ts";
import { Journal } from "../state/journal/journal.ts";
import { Locks } from "../state/locks.ts";
import { bestEffort } from "../state/stored-file.ts";
import { Authenticator } from "./authenticator.ts";
import { connectionLogger } from "./connection-log.ts";
import type { Service } from "./context.ts";
import { answerDiscovery } from "./discovery.ts";
import { answerToFormerName } from "./former-name.ts";
import { Jobs } from "./jobs.ts";
import { PauseDetector } from "./pause-detector.ts";
import { RateLimiter } from "./rate-limiter.ts";
import { RemoteRefs } from "./remote-refs.ts";
import { rateLimited } from "./request-log.ts";
import { handleRequest } from "./requests.ts";
import { Responder } from "./responder.ts";
import { Subscriber } from "./subscriber.ts";

export interface Started {
  bus: Bus;
  service: Service;
}

/** Wires a listener together and sets it going. */
export async function startService(settings: Settings, launcher: Launcher): Promise<Started> {
  const { log, address, deploySubjects, discoverSubject } = settings;
  await claimStateDir(settings.job.stateDir);
  publishChecks(settings);
  log.info("starting", { ...address, version: VERSION, subjects: deploySubjects.join() });
  for (const missing of missingTools(requiredTools(settings.job))) log.error("missing_tool", missing);

  const bus = new Bus(settings.bus);
  const responder = new Responder(bus, address.hostname);
  const [jobs, probes] = [
    new Jobs(settings, responder, launcher, "jobs"),
    new Jobs(settings, responder, launcher, "probes"),
  ];
  // A boot or a switch by hand has usually started this listener.
  if (!jobs.running()) bestEffort(() => new Journal(settings.job).catchUp());
  const rate = (): RateLimiter => new RateLimiter(settings.jobStartsPerMinute, 60_000);
  const service: Service = {
    settings,
    responder,
    bus,
    jobs,
    probes,
    authenticator: new Authenticator(settings.trustedKeys, settings.job.stateDir),
    locks: new Locks(settings.job.stateDir),
    offers: new Offers(),
    remote: new RemoteRefs(settings.job),
    starts: { deploy: rate(), rollback: rate(), probe: rate(), secrets: rate() },
    requestLog: rateLimited(log),
  };
  bus.observe(connectionLogger(log));
  const pauses = new PauseDetector();
  const subscriber = new Subscriber(bus, pauses);
  subscriber.subscribe(discoverSubject, (delivery) => answerDiscovery(delivery, service));
  for (const subject of deploySubjects) subscriber.subscribe(subject, (delivery) => handleRequest(delivery, service));
  answerToFormerName(subscriber, service);
  bus.observe((event) => event.type === "connected" && jobs.wake());
  if (settings.follow) {
    const follower = new (await import("../follow/follower.ts")).Follower(settings.follow, service);
    service.follower = follower;
    follower.start(pauses);
  }
  bus.start();
  if (settings.metricsAddress)
    (await import("../metrics/serve-metrics.ts")).serveMetrics(settings.metricsAddress, service);
  return { bus, service };
}

/** The old file is removed first, so that a full disk cannot leave an earlier listener's checks in force. */
function publishChecks({ job, checks }: Settings): void {
  const file = currentChecks(job.stateDir);
  file.remove();
  bestEffort(() => file.write(checks));
}

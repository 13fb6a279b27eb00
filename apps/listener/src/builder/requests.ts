import { type Delivery, digestOf } from "@homelab-deploy/bus";
import type { Log } from "@homelab-deploy/command-line";
import {
  asFault,
  type BuilderResponse,
  BuildRequest,
  describeIssue,
  Fault,
  isRecord,
  isUnder,
  MAX_JOB_STARTS_PER_MINUTE,
  MAX_REQUEST_BYTES,
  Name,
  parseJson,
  RateFault,
} from "@homelab-deploy/protocol";
import { repositoryOf } from "@homelab-deploy/rebuild";
import * as v from "valibot";
import { RateLimiter } from "../service/rate-limiter.ts";
import { rateLimited } from "../service/request-log.ts";
import type { Responder } from "../service/responder.ts";
import type { Builder } from "./builder.ts";
import type { Checks } from "./checks.ts";
import { SAME_REPOSITORY } from "./names.ts";
import type { BuilderSettings } from "./settings.ts";

/** Bounds what a key that may use any name can make a builder hold. */
const MAX_WAITING_HOSTS = 5000;

/** Takes hosts' messages. Whatever they hold, the builder goes on serving. */
export class Requests {
  private readonly rates = new Map<string, RateLimiter>();
  private readonly log: Log;
  private readonly repository: string;

  constructor(
    private readonly settings: BuilderSettings,
    private readonly builder: Builder,
    private readonly checks: Checks,
    private readonly responder: Responder,
    private readonly publicKey: () => string | undefined,
  ) {
    this.log = rateLimited(settings.log);
    this.repository = repositoryOf(settings.flake);
  }

  /** Each message arrives twice: once for the one builder that the queue group has chosen, and once for all. */
  async take({ sentTo, bytes }: Delivery, chosen: boolean): Promise<void> {
    const body = bytes.length <= MAX_REQUEST_BYTES ? parseJson(bytes) : undefined;
    if (!isRecord(body) || (body.action === "build") !== chosen) return;
    const hostname = sentTo.slice(sentTo.lastIndexOf(".") + 1);
    const parsed = v.safeParse(BuildRequest, body, { abortEarly: true });
    if (!parsed.success) return this.log.warn("ignored", { subject: sentTo, message: describeIssue(parsed.issues) });
    const request = parsed.output;
    if (!v.is(Name, hostname)) return;

    if (request.action === "wait" || request.action === "cancel") {
      const host = this.builder.queue.waiterOf(hostname);
      if (host?.id !== request.id) return;
      host.heardAt = performance.now();
      if (request.action === "cancel") this.builder.remove(host);
      return;
    }
    if (!isUnder(request.reply_to, this.settings.responsePrefixes))
      return this.log.warn("ignored", { subject: sentTo, message: "reply_to is not under the response prefix" });
    const responder = this.responder.named(hostname).answering(digestOf(bytes));
    const send = (response: Omit<BuilderResponse, "hostname">): void => responder.send(request.reply_to, response);
    try {
      if (request.action === "build" && request.keys?.every((key) => key !== this.publicKey()))
        throw new Fault("invalid_receipt", `${hostname} does not trust this builder's key.`);
      this.limitRate(hostname);
      const builder = { repository: this.repository, cache: this.builder.address };
      if (request.action === "check")
        return send({ status: "completed", error: null, message: "", findings: await this.checks.all(), builder });
      const { id, repository, commit, attribute } = request;
      if (repository !== this.repository) {
        const message = `It builds from ${this.repository}, and ${hostname} deploys from ${repository}.\n${SAME_REPOSITORY}`;
        this.log.warn("rejected", { host: hostname, error: "invalid_receipt", message });
        return send({ status: "rejected", error: "invalid_receipt", message, builder });
      }
      this.requireRoomFor(hostname);
      this.builder.add({ id, hostname, heardAt: performance.now(), send }, { repository, commit, attribute });
    } catch (error) {
      const fault = asFault(error);
      this.log.warn("rejected", { host: hostname, error: fault.code, message: fault.message });
      responder.reject(request.reply_to, fault);
    }
  }

  private limitRate(hostname: string): void {
    if (this.rates.size >= MAX_WAITING_HOSTS) this.rates.clear();
    const rate = this.rates.get(hostname) ?? new RateLimiter(2 * MAX_JOB_STARTS_PER_MINUTE, 60_000);
    this.rates.set(hostname, rate);
    const wait = rate.take();
    if (wait > 0) throw new RateFault(`${hostname} asks too often.`, wait);
  }

  private requireRoomFor(hostname: string): void {
    const { queue } = this.builder;
    if (!queue.waiterOf(hostname) && queue.waiters.length >= MAX_WAITING_HOSTS)
      throw new RateFault("Its queue is full.", 60_000);
  }
}

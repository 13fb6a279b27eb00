import type { Delivery } from "@homelab-deploy/bus";
import { isFinal, MAX_HOSTS, type Response } from "@homelab-deploy/protocol";
import type { FleetContext } from "../context.ts";
import { checkProof, describeUnproven, keyOf, type Proof } from "../hosts/proof.ts";
import { callHost } from "../hosts/roll-call.ts";
import { subjectFor } from "../routing/subjects.ts";
import { tierChangeProblem } from "../routing/tiers.ts";
import type { Channel } from "./channels.ts";
import type { Tally } from "./tally.ts";

/** How long a listener that is restarting is left alone between two calls. */
const CALL_AGAIN_MS = 500;

/** Checks that each response to one request comes from the host that it names, and hands those that do to the tally. */
export class Answers {
  /** The digests of the request, as each channel has sent it. */
  readonly asked = new Set<string>();
  /**
   * The digests of later `result` queries. A host signs a refusal for one of these, but a result for the request
   * itself.
   */
  readonly askedAgain = new Set<string>();
  problem: Error | undefined;
  private readonly heard = new Set<string>();
  /** Names that have sent the same status twice, which suggests two hosts with one name. */
  private readonly doubled = new Set<string>();
  /** Final responses that lack the signature of a host with a key, while it is asked whether it signs. */
  private readonly doubted = new Map<string, [Response, Proof]>();
  private closed = false;

  constructor(
    private readonly context: FleetContext,
    private readonly channels: Channel[],
    private readonly unreachable: Map<string, string>,
    private readonly tally: Tally,
  ) {}

  take(channel: Channel, response: Response, delivery: Delivery): void {
    const { settings, discovery } = this.context;
    const { hostname, status } = response;
    if (!this.admit(channel, hostname)) return;
    if (channel.tier === "prod") discovery.claims.confirm(hostname);
    if (delivery.subject === channel.inbox && status !== "progress") {
      const said = `${channel.inbox} ${hostname} ${isFinal(response) || status}`;
      if (this.heard.has(said)) this.doubled.add(hostname);
      this.heard.add(said);
    }
    this.checkName(channel, hostname);

    if (settings.requireProof && !keyOf(hostname, settings))
      this.refuse(hostname, describeUnproven(hostname, settings));
    else if (isFinal(response)) this.takeFinal(channel, response, delivery);
    else this.tally.hear(response, performance.now());
  }

  /** Says whether an answer under this name counts on the channel, and adds the name to it if so. */
  admit(channel: Channel, hostname: string): boolean {
    if (channel.hostnames.has(hostname)) return true;
    if (!channel.shared || channel.hostnames.size >= MAX_HOSTS || this.unreachable.has(hostname)) return false;
    const known = this.context.known.get(hostname);
    const other = this.channels.find((each) => each.hostnames.has(hostname));
    // A name stays on its first channel, unless it is unknown and now answers on prod: a test host may have used it
    // first.
    if (other && (channel.tier !== "prod" || other.tier === "prod" || known)) return false;
    if (channel.tier === "test" && known?.tier === "prod") {
      this.problem ??= tierChangeProblem("test", known);
      return false;
    }
    if (other?.hostnames.delete(hostname)) this.tally.forget(hostname);
    channel.hostnames.add(hostname);
    return true;
  }

  /**
   * Any test host can claim a prod host's name in discovery. On prod that is an error only if two hosts answer there,
   * or both have its key.
   */
  checkName(channel: Channel, hostname: string): void {
    const { claims } = this.context.discovery;
    if (!claims.isContested(hostname)) return;
    if (channel.tier !== "prod" || this.doubled.has(hostname) || claims.claimOf(hostname)?.proven)
      this.problem ??= claims.contestOf(hostname);
  }

  close(): void {
    this.closed = true;
  }

  private takeFinal(channel: Channel, response: Response, delivery: Delivery): void {
    const { settings, notSigning } = this.context;
    const { hostname, status } = response;
    const asked = status === "rejected" && this.askedAgain.size > 0 ? this.asked.union(this.askedAgain) : this.asked;
    const proof = checkProof(hostname, delivery, asked, settings);
    if (proof.proven || proof.misdirected || !keyOf(hostname, settings) || notSigning.has(hostname)) {
      this.settle(response, proof);
      return;
    }
    const asking = this.doubted.has(hostname);
    this.doubted.set(hostname, [response, proof]);
    if (!asking) void this.askWhetherItSigns(channel, hostname);
  }

  private settle(response: Response, { proven, refusal }: Proof): void {
    const ignored = this.doubted.get(response.hostname);
    this.doubted.delete(response.hostname);
    if (ignored) this.warnOf(...ignored);
    if (refusal) this.refuse(response.hostname, refusal);
    else this.tally.hear({ ...response, proven }, performance.now());
  }

  private refuse(hostname: string, reason: string): void {
    this.tally.expect([hostname], performance.now());
    if (!this.tally.giveUp(hostname, reason, true)) this.context.warnings.add(hostname, reason);
  }

  private warnOf({ hostname }: Response, { refusal }: Proof): void {
    this.context.warnings.add(hostname, refusal ?? "was answered for by an unsigned host, which was ignored.");
  }

  /**
   * An unsigned result is a forgery, or the deploy has brought an older listener or another key. Asking the host on its
   * own subject tells which.
   */
  private async askWhetherItSigns(channel: Channel, hostname: string): Promise<void> {
    const { bus, settings, known, notSigning } = this.context;
    const host = known.get(hostname);
    const own = host && subjectFor(host, "host", settings.templates);
    // A host that listens on subjects of the user's own can be asked only there.
    const listens =
      own && (this.context.discovery.claims.announcementOf(hostname)?.deploy_subjects.includes(own) ?? true);
    const subject = listens ? own : channel.subject;
    for (; !this.closed && this.doubted.has(hostname); await Bun.sleep(CALL_AGAIN_MS)) {
      const presence = await callHost(bus, settings, hostname, subject);
      const doubted = this.doubted.get(hostname);
      if (presence === "absent" || !doubted || this.closed) continue;
      this.doubted.delete(hostname);
      if (presence === "denied" || presence.proven) return this.warnOf(...doubted);
      notSigning.add(hostname);
      return this.settle(doubted[0], presence.refusal ? presence : doubted[1]);
    }
  }
}

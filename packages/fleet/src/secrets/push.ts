import { seal } from "@homelab-deploy/bus";
import {
  MAX_REQUEST_BYTES,
  type Query,
  type Response,
  type SecretValues,
  succeeded,
  type Unaddressed,
} from "@homelab-deploy/protocol";
import { jobOrder, queryOrder } from "../exchange/orders.ts";
import { mergeReports, type Observer, type Report, reportOf } from "../exchange/report.ts";
import { keyOf } from "../hosts/proof.ts";
import type { Target } from "../routing/target.ts";

/** Each holds its box in memory. */
const HOSTS_AT_ONCE = 16;
/** A box grows in steps of this size, so that the wire does not tell a password's length. */
const PADDING_BYTES = 4096;
/** What a part's request holds besides its data, with its signature. */
const ENVELOPE_BYTES = 2048;

export interface Push {
  /** Each host's values, by name. */
  values: Map<string, Map<string, Buffer>>;
  prune: boolean;
}

/** Finds out which hosts could take a push now, before anyone is asked for a password. Those have succeeded. */
export async function checkRecipients(target: Target, hostnames: string[]): Promise<Report> {
  const [keyed, keyless] = [true, false].map((hasKey) =>
    hostnames.filter((hostname) => Boolean(keyOf(hostname, target.settings)) === hasKey),
  );
  const reason = "gets no secrets: the inventory has no key for it.\nhd-deploy init adds one.";
  return combine([
    await ask(target, keyed ?? [], { action: "secrets-key" }),
    reportOf([], { missing: keyless?.map((hostname) => ({ hostname, reason })) ?? [] }),
  ]);
}

/** Seals each host's values to a key that the host has just signed for, and has it install them. `refused` joins the report. */
export async function pushSecrets(target: Target, push: Push, refused: Report, observer: Observer): Promise<Report> {
  const id = crypto.randomUUID();
  const waiting = [...push.values];
  const reports = [refused];
  observer({ type: "expected", hostnames: [...push.values.keys()] });
  const work = async (): Promise<void> => {
    for (let next = waiting.shift(); next; next = waiting.shift()) {
      const [hostname, values] = next;
      const report = await pushTo(target.alone(hostname), hostname, values, { id, prune: push.prune }, observer).catch(
        (error: unknown) => {
          if (!target.signal?.aborted) throw error;
          return reportOf([], { skipped: [hostname] });
        },
      );
      for (const response of report.hosts) observer({ type: "response", response });
      for (const { reason } of report.missing) observer({ type: "missing", hostname, reason });
      reports.push(report);
    }
  };
  await Promise.all(Array.from({ length: HOSTS_AT_ONCE }, work));
  return { ...combine(reports), id };
}

async function pushTo(
  target: Target,
  hostname: string,
  values: Map<string, Buffer>,
  job: { id: string; prune: boolean },
  observer: Observer,
): Promise<Report> {
  const offer = await ask(target, [hostname], { action: "secrets-key" });
  if (!offer.ok) return offer;
  const key = offer.hosts[0]?.curve_key;
  if (!key) return reportOf([], { missing: [{ hostname, reason: "has offered no key to seal its secrets to." }] });

  const { box, sender } = seal(encode(values), key);
  const step = Math.floor((Math.min(MAX_REQUEST_BYTES, target.maxPayload) - ENVELOPE_BYTES) * 0.75);
  for (let offset = 0; offset < box.length; offset += Math.max(1, step)) {
    const data = Buffer.from(box.subarray(offset, offset + step)).toString("base64");
    const sent = await ask(target, [hostname], { action: "secrets-part", key, offset, data });
    if (!sent.ok) return sent;
  }
  const progress: Observer = (event) => event.type === "warning" && observer(event);
  const order = jobOrder({ action: "secrets-push", key, sender, ...job });
  const result = provenOnly(await target.send(order, { only: [hostname], observer: progress }));
  // An optional host that falls silent now may have been cut off by a restart.
  return { ...result, missing: result.missing.map((absence) => ({ ...absence, excused: undefined })) };
}

async function ask(target: Target, only: string[], request: Unaddressed<Query>): Promise<Report> {
  const report = await target.send(queryOrder(request), { only, observer: () => {} });
  target.signal?.throwIfAborted();
  return provenOnly(report);
}

/** A success counts only with the signature of the host's key from the inventory, with or without --require-proof. */
function provenOnly(report: Report): Report {
  const isUnproven = (host: Response): boolean => succeeded(host) && !host.proven;
  const reason = "is not proven: its answer lacks the signature of its key from the inventory, so it does not count.";
  const missing = [...report.missing, ...report.hosts.filter(isUnproven).map(({ hostname }) => ({ hostname, reason }))];
  return reportOf(
    report.hosts.filter((host) => !isUnproven(host)),
    { ...report, missing },
  );
}

function combine(reports: Report[]): Report {
  const merged = mergeReports(reports);
  return reportOf(merged.hosts, merged);
}

function encode(values: Map<string, Buffer>): Buffer {
  const content: SecretValues = [...values].map(([name, value]) => ({ name, value: value.toString("base64") }));
  const text = JSON.stringify(content);
  return Buffer.from(text.padEnd(Math.ceil(text.length / PADDING_BYTES) * PADDING_BYTES));
}

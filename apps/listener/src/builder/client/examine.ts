import { Bus, type Delivery, digestOf } from "@homelab-deploy/bus";
import { Fault, type Finding, messageOf } from "@homelab-deploy/protocol";
import { parseFlakeUrl, probeCache, repositoryOf } from "@homelab-deploy/rebuild";
import type { BuilderAccess } from "../../state/formats.ts";
import { parseAnswer, requireSigner } from "./answers.ts";
import { denialFault, newInbox, noBuilder } from "./subjects.ts";

const FIRST_ANSWER_MS = 5000;
/** Each builder first looks at the repository, for a second at most. */
const OTHER_ANSWERS_MS = 1200;
const MAX_BUILDERS = 16;

/** Whether this host could get a system from each builder that is there. */
export async function examineBuilders(access: BuilderAccess, flakeUrl: string): Promise<Finding[]> {
  const bus = new Bus(access.bus);
  try {
    await bus.connect();
    const request = { action: "check", reply_to: newInbox(bus, access) };
    const deliveries = await collect(bus, access, request);
    const repository = repositoryOf(parseFlakeUrl(flakeUrl));
    const each = deliveries.map((delivery) =>
      examine(delivery, digestOf(request), access, repository).catch(asFindings),
    );
    return (await Promise.all(each)).flat();
  } catch (error) {
    return asFindings(error);
  } finally {
    bus.close();
  }
}

function collect(bus: Bus, access: BuilderAccess, request: { reply_to: string }): Promise<Delivery[]> {
  const { promise, resolve, reject } = Promise.withResolvers<Delivery[]>();
  const deliveries: Delivery[] = [];
  let timer = setTimeout(reject, FIRST_ANSWER_MS, noBuilder(access));
  bus.observe((event) => event.type === "denied" && reject(denialFault(bus, event)));
  bus.subscribe(request.reply_to, (delivery) => {
    if (delivery.nobodyListens) reject(noBuilder(access));
    else if (deliveries.length < MAX_BUILDERS && deliveries.push(delivery) === 1) {
      clearTimeout(timer);
      timer = setTimeout(resolve, OTHER_ANSWERS_MS, deliveries);
    }
  });
  bus.request(access.subject, request);
  return promise.finally(() => clearTimeout(timer));
}

async function examine(
  delivery: Delivery,
  digest: string,
  access: BuilderAccess,
  repository: string,
): Promise<Finding[]> {
  const key = requireSigner(delivery, digest, access.keys);
  const { builder, findings = [], message = "" } = parseAnswer(delivery) ?? {};
  if (!builder) throw new Fault("builder_unreachable", `It refuses: ${message}`);
  if (builder.repository !== repository) {
    const what = `It builds from ${builder.repository}, and this host deploys from ${repository}.`;
    throw new Fault("invalid_receipt", what, "Give both the same --flake-url.");
  }
  const { url, public_key: publicKey } = builder.cache;
  const problem = await probeCache({ url, publicKey }, process.env);
  return [
    { topic: "builder", level: "ok", message: `${key} answers` },
    ...findings.flatMap((finding) =>
      finding.level === "ok" ? [] : { ...finding, topic: `builder's ${finding.topic}` },
    ),
    { topic: "cache", level: problem ? "error" : "ok", message: problem ?? `${url} answers` },
  ];
}

function asFindings(error: unknown): Finding[] {
  return [{ topic: "builder", level: "error", message: messageOf(error) }];
}

import { Bus, type Delivery, digestOf } from "@homelab-deploy/bus";
import { Fault, type Finding, messageOf } from "@homelab-deploy/protocol";
import { parseFlakeUrl, probeCache, repositoryOf } from "@homelab-deploy/rebuild";
import type { BuilderAccess } from "../../state/formats.ts";
import { BUILTIN_CACHE } from "../names.ts";
import { parseAnswer, signerOf } from "./answers.ts";
import { denialFault, newInbox, noBuilder, otherKey, otherRepository } from "./subjects.ts";

const FIRST_ANSWER_MS = 5000;
/** Each builder first examines itself, for a second at most. */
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
    const anyTrusted = deliveries.some(({ signature }) => access.keys.includes(signature?.key ?? ""));
    const each = deliveries.map((delivery) =>
      examine(delivery, digestOf(request), access, repository, anyTrusted).catch(asFindings),
    );
    return [...(await Promise.all(each)).flat(), ...findSharedUrls(deliveries)];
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
  anyTrusted: boolean,
): Promise<Finding[]> {
  const key = signerOf(delivery, digest);
  if (!access.keys.includes(key)) {
    if (!anyTrusted) throw otherKey(access, key);
    return [{ topic: "builder", level: "warning", message: `${key} answers too, and this host does not trust it` }];
  }
  const { builder, findings = [], message = "" } = parseAnswer(delivery) ?? {};
  if (!builder) throw new Fault("builder_unreachable", `It refuses: ${message}`);
  if (builder.repository !== repository) throw otherRepository(access, builder.repository, repository);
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

/** Builders may copy to one store, but a built-in cache serves only its own builder's systems. */
function findSharedUrls(deliveries: Delivery[]): Finding[] {
  const caches = deliveries.flatMap((delivery) => {
    const { builder, findings = [] } = parseAnswer(delivery) ?? {};
    return builder ? { ...builder.cache, builtIn: findings.some(({ topic }) => topic === BUILTIN_CACHE) } : [];
  });
  return [...Map.groupBy(caches, ({ url }) => url.replace(/\/*(\?.*)?$/, ""))]
    .filter(([, same]) => same.some(({ builtIn }) => builtIn) && new Set(same.map((each) => each.public_key)).size > 1)
    .map(([url]) => ({
      topic: "cache",
      level: "error",
      message: `Several builders name ${url} as their cache, which serves the systems of only one.\nGive each its own --cache-url.`,
    }));
}

function asFindings(error: unknown): Finding[] {
  return [{ topic: "builder", level: "error", message: messageOf(error) }];
}

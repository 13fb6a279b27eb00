import { isSecret, Refusal } from "@homelab-deploy/http";
import { Commit, parseJson, shortBranch } from "@homelab-deploy/protocol";
import * as v from "valibot";

export interface PushEvent {
  repository: string;
  branch: string;
  commit: string;
}

interface Delivery {
  headers: Headers;
  body: Buffer;
  /** The JSON, which a form-encoded body holds in a field. */
  payload: Buffer | string;
}

interface Forge {
  name: string;
  eventHeader: string;
  pushEvent: string;
  isAuthentic(delivery: Delivery, secret: string): boolean;
}

/** GitLab signs the time too, so that an old delivery cannot be sent again. */
const MAX_AGE_SECONDS = 300;

const signsPayload =
  (header: string): Forge["isAuthentic"] =>
  ({ headers, payload }, secret) =>
    isSecret(headers.get(header) ?? "", hmac(secret, payload).toString("hex"));

// Forgejo also sends Gitea's headers and both send GitHub's, so the order matters.
const FORGES: Forge[] = [
  {
    name: "Forgejo",
    eventHeader: "x-forgejo-event",
    pushEvent: "push",
    isAuthentic: signsPayload("x-forgejo-signature"),
  },
  { name: "Gitea", eventHeader: "x-gitea-event", pushEvent: "push", isAuthentic: signsPayload("x-gitea-signature") },
  {
    name: "GitHub",
    eventHeader: "x-github-event",
    pushEvent: "push",
    isAuthentic: ({ headers, body }, secret) =>
      isSecret(headers.get("x-hub-signature-256") ?? "", `sha256=${hmac(secret, body).toString("hex")}`),
  },
  { name: "GitLab", eventHeader: "x-gitlab-event", pushEvent: "Push Hook", isAuthentic: isFromGitLab },
];

const Payload = v.object({
  ref: v.string(),
  after: Commit,
  repository: v.nullish(v.object({ full_name: v.optional(v.string()) })),
  project: v.nullish(v.object({ path_with_namespace: v.string() })),
});

/** The push that a forge's request announces, or why there is nothing to do. It throws where the request is not the forge's. */
export function readPush(headers: Headers, body: Buffer, secret: string): PushEvent | { ignored: string } {
  const forge = FORGES.find(({ eventHeader }) => headers.has(eventHeader));
  if (!forge) throw new Refusal(400, "This has no event header of GitHub, Gitea, Forgejo or GitLab.");
  const isForm = headers.get("content-type")?.startsWith("application/x-www-form-urlencoded");
  const payload = (isForm && new URLSearchParams(body.toString()).get("payload")) || body;
  if (!forge.isAuthentic({ headers, body, payload }, secret)) {
    throw new Refusal(
      401,
      `The ${forge.name} signature or token is missing or wrong. Give the webhook the secret in --secret-file.`,
    );
  }
  if (headers.get(forge.eventHeader) !== forge.pushEvent) return { ignored: "Only pushes to branches deploy." };

  const parsed = v.safeParse(Payload, parseJson(payload));
  const repository =
    parsed.success && (parsed.output.project?.path_with_namespace ?? parsed.output.repository?.full_name);
  if (!parsed.success || !repository)
    throw new Refusal(400, "The body is not a push event with ref, after and the repository's name.");
  const { ref, after: commit } = parsed.output;
  if (!ref.startsWith("refs/heads/")) return { ignored: "Only pushes to branches deploy." };
  return /^0+$/.test(commit)
    ? { ignored: "The branch was deleted." }
    : { repository, branch: shortBranch(ref), commit };
}

/** Either its secret token, or a signature by its signing token. */
function isFromGitLab({ headers, body }: Delivery, secret: string): boolean {
  if (isSecret(headers.get("x-gitlab-token") ?? "", secret)) return true;
  const time = headers.get("webhook-timestamp");
  if (!secret.startsWith("whsec_") || !(Math.abs(Date.now() / 1000 - Number(time)) <= MAX_AGE_SECONDS)) return false;
  const signed = Buffer.concat([Buffer.from(`${headers.get("webhook-id")}.${time}.`), body]);
  const expected = `v1,${hmac(Buffer.from(secret.slice("whsec_".length), "base64"), signed).toString("base64")}`;
  return (headers.get("webhook-signature") ?? "").split(" ").some((signature) => isSecret(signature, expected));
}

function hmac(key: string | Buffer, data: string | Buffer): Buffer {
  return new Bun.CryptoHasher("sha256", key).update(data).digest();
}

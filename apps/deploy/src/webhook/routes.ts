import type { Log } from "@homelab-deploy/command-line";
import { mergeReports, reportAsJson } from "@homelab-deploy/fleet";
import { type Handler, Refusal, readBody, requireBearer, requireMethod } from "@homelab-deploy/http";
import {
  Commit,
  describeIssue,
  MAX_REQUEST_BYTES,
  MAX_WEBHOOK_BODY_BYTES,
  parseJson,
  quote,
} from "@homelab-deploy/protocol";
import * as v from "valibot";
import { readPush } from "./forges.ts";
import { type Hook, hooksFor } from "./hooks.ts";
import { type Queue, Stopping } from "./queue.ts";
import { isSuperseded } from "./retry.ts";

export interface RouteContext {
  hooks: Hook[];
  queue: Queue;
  secret: string | undefined;
  token: string | undefined;
  log: Log;
}

const CiRequest = v.strictObject(
  {
    repository: v.string("must be a string."),
    branch: v.string("must be a string."),
    commit: v.optional(v.message(Commit, "must be a full hash.")),
    wait: v.optional(v.boolean("must be true or false.")),
  },
  "The body must be a JSON object with repository and branch.",
);

export function routes(context: RouteContext): Handler {
  return (request, keepOpen) => {
    const { pathname } = new URL(request.url);
    if (pathname === "/healthz") return Response.json({ ok: true });
    if (pathname === "/webhook" && context.secret) return fromForge(request, context.secret, context);
    if (pathname === "/deploy" && context.token) return fromCi(request, context.token, keepOpen, context);
    throw new Refusal(
      404,
      "Forges post to /webhook, which needs --secret-file, and CI to /deploy, which needs --token-file.",
    );
  };
}

async function fromForge(request: Request, secret: string, { hooks, queue, log }: RouteContext): Promise<Response> {
  requireMethod(request, "POST");
  const push = readPush(request.headers, await readBody(request, MAX_WEBHOOK_BODY_BYTES), secret);
  const matching = "ignored" in push ? [] : hooksFor(hooks, push.repository, push.branch);
  if ("ignored" in push || matching.length === 0) {
    const ignored =
      "ignored" in push ? push.ignored : `No entry is for ${quote(push.repository)} and ${quote(push.branch)}.`;
    log.info("ignored", { message: ignored });
    return Response.json({ ok: true, ignored });
  }
  const due = matching.filter((hook) => !queue.isSettled(hook, push.commit));
  if (due.length === 0) return Response.json({ ok: true, ignored: "That push has been deployed already." });
  for (const hook of due) void queue.add(hook, push.commit, false);
  log.info("push", { ...push });
  return Response.json({ ok: true, queued: push.commit }, { status: 202 });
}

async function fromCi(
  request: Request,
  token: string,
  keepOpen: () => void,
  { hooks, queue, log }: RouteContext,
): Promise<Response> {
  requireMethod(request, "POST");
  requireBearer(request, token);
  const parsed = v.safeParse(CiRequest, parseJson(await readBody(request, MAX_REQUEST_BYTES)));
  if (!parsed.success) throw new Refusal(400, describeIssue(parsed.issues));
  const { repository, branch, commit, wait } = parsed.output;
  const matching = hooksFor(hooks, repository, branch);
  if (matching.length === 0)
    throw new Refusal(404, `No [[webhooks]] entry is for ${quote(repository)} and ${quote(branch)}.`);

  const outcomes = matching.map((hook) => queue.add(hook, commit, true));
  log.info("push", { repository, branch, commit });
  if (!wait) return Response.json({ ok: true, queued: commit ?? branch }, { status: 202 });
  keepOpen();
  const delivered = await Promise.all(outcomes);
  const report = mergeReports(delivered.map((each) => each.report));
  if (delivered.some((each) => each.report.problem instanceof Stopping))
    return Response.json(reportAsJson(report), { status: 503 });
  // CI must not take a later commit's success for its own.
  const later = delivered.find((each) => commit !== undefined && each.commit !== commit);
  if (later)
    return Response.json(
      { ...reportAsJson(report), ok: false, error: "A later commit was deployed instead." },
      { status: 409 },
    );
  return Response.json(reportAsJson(report), { status: (report.ok && 200) || (isSuperseded(report) && 409) || 502 });
}

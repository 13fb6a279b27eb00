// Makes a reply fit NATS's max_payload.
import type { ChangePlan, Finding, Generation, JobSummary, Reply } from "@homelab-deploy/protocol";
import { firstLines, isFinal } from "@homelab-deploy/protocol";

const CUT = " [… cut to fit NATS's max_payload …] ";
const SHORTENED = "This answer is shortened to fit NATS's max_payload. Raise that on the server to see all of it.";
/** Lists lose entries before texts get shorter than this. */
const LEAST_TEXT = 300;

/** The messages, of at most `room` bytes each, that carry a reply. Output is split, and anything else is shortened. */
export function fitReply(reply: Reply, room: number): Reply[] {
  if (bytesOf(reply) <= room) return [reply];
  const parts = !isFinal(reply) && reply.lines ? split(reply, reply.lines, room) : [shorten(reply, room)];
  // Where not even the bare status fits, trying again would never end.
  return parts.filter((part) => bytesOf(part) <= room);
}

export function bytesOf(value: unknown): number {
  return Buffer.byteLength(JSON.stringify(value));
}

/** The first of `lines` that fit in `room` bytes. One that could never fit is cut, so that the reader gets past it. */
export function leadingLines(lines: string[], room: number): string[] {
  let used = 0;
  const over = lines.findIndex((line) => {
    used += bytesOf(line) + 1;
    return used > room;
  });
  if (over === 0) return [cutToBytes(lines[0] ?? "", room - 1)];
  return over < 0 ? lines : lines.slice(0, over);
}

export function cutToBytes(text: string, room: number): string {
  if (bytesOf(text) <= room) return text;
  return largest(0, text.length, room, (length) => cut(text, length)) ?? "";
}

function split(reply: Reply, lines: string[], room: number): Reply[] {
  const frame = { ...reply, message: cutToBytes(reply.message, room / 4), lines: [] };
  const parts: Reply[] = [];
  for (let rest = lines; rest.length > 0; ) {
    const taken = leadingLines(rest, room - bytesOf(frame));
    parts.push({ ...frame, lines: taken });
    rest = rest.slice(taken.length);
  }
  return parts;
}

function shorten(reply: Reply, room: number): Reply {
  const { status, error, id, commit, rolled_back, message } = reply;
  const bare = (length: number): Reply => ({
    status,
    error,
    id,
    commit,
    rolled_back,
    message: cut(message, length),
    warnings: [SHORTENED],
  });
  return (
    largest(LEAST_TEXT, room, room, (length) => limited(reply, length, Infinity)) ??
    largest(0, room, room, (count) => limited(reply, LEAST_TEXT, count)) ??
    largest(0, room, room, bare) ?? { status, error, message: CUT.trim() }
  );
}

/** The reply with no text longer than `length`, and no list longer than `count`. */
function limited(reply: Reply, length: number, count: number): Reply {
  const { state, jobs, generations, resolutions, plan, findings, lines, warnings = [] } = reply;
  const brief = <T extends JobSummary | Finding>(entry: T): T => ({ ...entry, message: cut(entry.message, length) });
  return {
    ...reply,
    message: cut(reply.message, length),
    warnings: [SHORTENED, ...warnings.slice(0, count).map((warning) => cut(warning, length))],
    state: state && { ...state, job: state.job && brief(state.job) },
    jobs: jobs?.slice(0, Math.max(1, count)).map(brief),
    generations: generations && newestGenerations(generations, count),
    resolutions: resolutions
      ?.slice(0, count)
      .map((each) => ({ ...each, problem: each.problem && cut(each.problem, length) })),
    units: reply.units?.slice(0, count),
    ...(reply.secrets && reply.secrets.length > count && { secrets: reply.secrets.slice(0, count), more: true }),
    plan: plan && limitedPlan(plan, count),
    findings: findings && worstFindings(findings, count).map(brief),
    lines: lines?.slice(Math.max(0, lines.length - count)),
  };
}

/** Those in use stay, however old. Many can hold one system, so only the newest of each kind. */
function newestGenerations(generations: Generation[], count: number): Generation[] {
  const inUse = (["running", "default", "booted"] as const).map((use) => generations.findLast((each) => each[use]));
  return generations.filter((each, index) => index >= generations.length - count || inUse.includes(each));
}

function limitedPlan(plan: ChangePlan, count: number): ChangePlan {
  return {
    ...plan,
    commits: plan.commits && firstLines(plan.commits, count),
    packages: firstLines(plan.packages, count),
    units: firstLines(plan.units, count),
  };
}

/** An error always stays, or a sick host would look well. */
function worstFindings(findings: Finding[], count: number): Finding[] {
  if (findings.length <= count) return findings;
  const worst = ["error", "warning", "ok"].flatMap((level) => findings.filter((each) => each.level === level));
  return [...worst.slice(0, Math.max(1, count)), { topic: "max_payload", level: "warning", message: SHORTENED }];
}

/** The middle goes, because an error starts with what failed and ends with its cause and remedy. */
function cut(text: string, length: number): string {
  if (text.length <= length) return text;
  const kept = Math.max(0, length - CUT.length);
  const head = Math.floor(kept / 3);
  return `${text.slice(0, head)}${CUT}${text.slice(text.length - (kept - head))}`.toWellFormed();
}

/** What `make` gives for the largest number from `low` to `high` with which it fits. */
function largest<T>(low: number, high: number, room: number, make: (limit: number) => T): T | undefined {
  let best: T | undefined;
  while (low <= high) {
    const middle = Math.floor((low + high) / 2);
    const candidate = make(middle);
    if (bytesOf(candidate) > room) high = middle - 1;
    else [best, low] = [candidate, middle + 1];
  }
  return best;
}

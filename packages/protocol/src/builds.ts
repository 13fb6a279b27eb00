// What a host and a builder say to each other. The host's name is the last part of the subject, which NATS vouches for.
import * as v from "valibot";
import { addition, Count, SafeLine, StorePath, Word } from "./fields.ts";
import { AttributeName, Commit, JobId, Subject } from "./names.ts";
import { Response } from "./responses.ts";
import { rootOf } from "./subjects.ts";

export const BUILDER_GROUP = "builders";
/** Each side repeats this often that it is still there. */
export const BUILD_HEARTBEAT_MS = 1000;

/** The system that a host wants. */
export const Wanted = v.object({ repository: SafeLine, commit: Commit, attribute: AttributeName });
export type Wanted = v.InferOutput<typeof Wanted>;

/** One builder of the queue group takes a `build`. The others go to all, since any of them may have taken it. */
export const BuildRequest = v.variant("action", [
  v.object({
    action: v.literal("build"),
    id: JobId,
    ...Wanted.entries,
    /** The builders that the host trusts. Any other refuses at once, so that the host can ask again. */
    keys: v.optional(v.array(v.string())),
    reply_to: Subject,
  }),
  v.object({ action: v.literal("wait"), id: JobId }),
  v.object({ action: v.literal("cancel"), id: JobId }),
  v.object({ action: v.literal("check"), reply_to: Subject }),
]);
export type BuildRequest = v.InferOutput<typeof BuildRequest>;

const Cache = v.object({ url: SafeLine, public_key: SafeLine });

/** Signed by the builder, as the answer to one request. */
export const Receipt = v.object({ ...Wanted.entries, hostname: Word, system: StorePath, cache: Cache });
export type Receipt = v.InferOutput<typeof Receipt>;

export const BuilderResponse = v.object({
  ...Response.entries,
  receipt: addition(Receipt),
  /** Its place in the queue, from 1. */
  place: addition(Count),
  /** The answer to `check`. */
  builder: addition(v.object({ repository: SafeLine, cache: Cache })),
});
export type BuilderResponse = v.InferOutput<typeof BuilderResponse>;

/** With `*` for the hostname, the subject that builders hear. */
export function buildSubject(discoverSubject: string, hostname: string): string {
  return `${rootOf(discoverSubject)}.build.${hostname}`;
}

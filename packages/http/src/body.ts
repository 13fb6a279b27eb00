import { BODY_DEADLINE_MS, formatBytes, formatDuration } from "@homelab-deploy/protocol";
import { Refusal } from "./server.ts";

/** Reads a body that is neither too large nor too slow. */
export async function readBody(request: Request, maxBytes: number): Promise<Buffer> {
  const tooLarge = new Refusal(413, `The body is larger than ${formatBytes(maxBytes)}.`, { Connection: "close" });
  if (Number(request.headers.get("content-length")) > maxBytes) throw tooLarge;
  const chunks: Uint8Array[] = [];
  const read = async (): Promise<Buffer> => {
    let size = 0;
    for await (const chunk of request.body ?? []) {
      size += chunk.length;
      if (size > maxBytes) throw tooLarge;
      chunks.push(chunk);
    }
    return Buffer.concat(chunks);
  };
  const late = Promise.withResolvers<never>();
  const timer = setTimeout(
    () =>
      late.reject(new Refusal(408, `The body took over ${formatDuration(BODY_DEADLINE_MS)}.`, { Connection: "close" })),
    BODY_DEADLINE_MS,
  );
  return Promise.race([read(), late.promise]).finally(() => clearTimeout(timer));
}

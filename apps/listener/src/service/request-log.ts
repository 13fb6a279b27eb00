import type { Fields, Log } from "@homelab-deploy/command-line";
import { MAX_REQUEST_LINES_PER_SECOND } from "@homelab-deploy/protocol";
import { RateLimiter } from "./rate-limiter.ts";

/** A log for the lines that any sender can cause. A flood of them would make journald drop the ones that matter. */
export function rateLimited(log: Log): Log {
  const rate = new RateLimiter(MAX_REQUEST_LINES_PER_SECOND, 1000);
  let dropped = 0;
  const report = (): void => {
    log.warn("flood", { lines_dropped: dropped });
    dropped = 0;
  };
  const limited = (level: keyof Log) => (event: string, fields?: Fields) => {
    if (rate.take() === 0) log[level](event, fields);
    else if (dropped++ === 0) setTimeout(report, 1000);
  };
  return {
    error: limited("error"),
    warn: limited("warn"),
    info: limited("info"),
    debug: (event, fields) => log.debug(event, fields),
  };
}

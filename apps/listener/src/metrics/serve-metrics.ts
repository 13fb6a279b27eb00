import { type Handler, Refusal, requireMethod, serveHttp } from "@homelab-deploy/http";
import { type HttpAddress, messageOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";
import { renderMetrics } from "./exposition.ts";
import { Counter } from "./totals.ts";

const RETRY_MS = 5000;

export function serveMetrics(address: HttpAddress, service: Service): void {
  const { log, job } = service.settings;
  const counter = new Counter(job.stateDir, service.jobs);
  // Without this, jobs that leave the history between two scrapes would go uncounted.
  service.jobs.onClosed = () => counter.update();
  const handle: Handler = (request) => {
    if (new URL(request.url).pathname !== "/metrics") throw new Refusal(404, "The metrics are at /metrics.");
    requireMethod(request, "GET", "HEAD");
    return new Response(renderMetrics(counter.update(), service), {
      headers: { "Content-Type": "text/plain; version=0.0.4; charset=utf-8" },
    });
  };

  // A host must take deploys even while its metrics address is taken, or not up yet.
  const listen = (first: boolean): void => {
    try {
      log.info("metrics", { url: `${serveHttp({ address, handle }).url}/metrics` });
    } catch (error) {
      if (first) log.error("metrics_failed", { message: messageOf(error) });
      setTimeout(listen, RETRY_MS, false);
    }
  };
  listen(true);
}

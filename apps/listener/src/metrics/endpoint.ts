import type { Log } from "@homelab-deploy/command-line";
import { type Handler, Refusal, requireMethod, serveHttp } from "@homelab-deploy/http";
import { type HttpAddress, messageOf } from "@homelab-deploy/protocol";

const RETRY_MS = 5000;

export function serveText(address: HttpAddress, log: Log, render: () => string): void {
  const handle: Handler = (request) => {
    if (new URL(request.url).pathname !== "/metrics") throw new Refusal(404, "The metrics are at /metrics.");
    requireMethod(request, "GET", "HEAD");
    return new Response(render(), {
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

import { cleanText, errnoOf, type HttpAddress, messageOf, UsageProblem } from "@homelab-deploy/protocol";

/** A request that gets an error status, with the reason. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    reason: string,
    readonly headers: Record<string, string> = {},
  ) {
    super(reason);
  }
}

/** `keepOpen` lifts the idle limit for a request that has proved itself, or sets another. */
export type Handler = (request: Request, keepOpen: (idleSeconds?: number) => void) => Response | Promise<Response>;
/** For a server that also needs the sender's address. */
export type PeerHandler = (...args: [...Parameters<Handler>, peer: () => string]) => ReturnType<Handler>;

export interface HttpOptions {
  address: HttpAddress;
  tls?: { cert: string; key: string } | undefined;
  handle: PeerHandler;
  onRefusal?(refusal: Refusal, request: Request): void;
}

export interface HttpServer {
  url: string;
  /** Calls that are under way get `graceMs` to end. */
  stop(graceMs?: number): Promise<void>;
}

/** A little longer than a body may take, so that a slow sender is told why. */
const IDLE_SECONDS = 20;

export function serveHttp({ address, tls, handle, onRefusal }: HttpOptions): HttpServer {
  const fetch = async (request: Request, server: Bun.Server<undefined>): Promise<Response> => {
    try {
      if (!URL.canParse(request.url)) throw new Refusal(400, "The request has no valid Host header.");
      return await handle(
        request,
        (idleSeconds = 0) => server.timeout(request, idleSeconds),
        () => server.requestIP(request)?.address ?? "",
      );
    } catch (error) {
      const refusal = error instanceof Refusal ? error : new Refusal(500, messageOf(error));
      onRefusal?.(refusal, request);
      return Response.json(
        { ok: false, error: cleanText(refusal.message) },
        { status: refusal.status, headers: refusal.headers },
      );
    }
  };
  try {
    const server = Bun.serve({
      hostname: address.host,
      port: address.port,
      tls,
      idleTimeout: IDLE_SECONDS,
      development: false,
      fetch,
    });
    const stop = async (graceMs = 0): Promise<void> => {
      if (graceMs > 0) await Promise.race([server.stop(), Bun.sleep(graceMs)]);
      await server.stop(true);
    };
    return { url: server.url.origin, stop };
  } catch (cause) {
    if (tls && /SSL|PEM/i.test(`${errnoOf(cause)} ${messageOf(cause)}`)) {
      throw new UsageProblem(
        `The certificate or its key is of no use: ${messageOf(cause)}.`,
        "Both must be PEM files, and belong together.",
        { cause },
      );
    }
    const reason = errnoOf(cause) === "EADDRINUSE" ? "it is in use, or no address of this machine" : messageOf(cause);
    throw new UsageProblem(`Cannot listen on ${address.host}:${address.port}: ${reason}.`, "Choose another address.", {
      cause,
    });
  }
}

export function isLoopback({ host }: HttpAddress): boolean {
  return host === "localhost" || host === "::1" || /^127(\.\d+){3}$/.test(host);
}

export function requireMethod(request: Request, ...allowed: string[]): void {
  if (!allowed.includes(request.method))
    throw new Refusal(405, `Use ${allowed.join(" or ")}.`, { Allow: allowed.join(", ") });
}

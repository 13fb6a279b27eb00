import { Refusal } from "@homelab-deploy/http";
import { WebStandardStreamableHTTPServerTransport as Transport } from "@modelcontextprotocol/sdk/server/webStandardStreamableHttp.js";
import { createServer } from "../server.ts";
import type { Settings } from "../settings.ts";
import type { HttpSettings } from "./settings.ts";

/** Well within the idle limit of common proxies. */
const KEEP_ALIVE_MS = 10_000;

interface Session {
  transport: Transport;
  expiry: NodeJS.Timeout;
}

/** The open MCP sessions, each with a server of its own. */
export class Sessions {
  private readonly open = new Map<string, Session>();

  constructor(
    private readonly settings: Settings,
    private readonly limits: HttpSettings,
  ) {}

  find(id: string): Transport {
    const session = this.open.get(id);
    // The protocol has a client start a new session on this status.
    if (!session) throw new Refusal(404, "The session has ended. Initialise a new one.");
    session.expiry.refresh();
    return session.transport;
  }

  async begin(): Promise<Transport> {
    if (this.open.size >= this.limits.maxSessions) {
      throw new Refusal(429, `There are ${this.open.size} sessions already. End one, or raise --max-sessions.`, {
        "Retry-After": "60",
      });
    }
    const id = crypto.randomUUID();
    const transport = new Transport({ sessionIdGenerator: () => id, keepAliveMs: KEEP_ALIVE_MS });
    const { server, isBusy } = createServer(this.settings);
    const expiry: NodeJS.Timeout = setTimeout(
      () => (isBusy() ? expiry.refresh() : void transport.close()),
      this.limits.sessionTimeoutMs,
    );
    this.open.set(id, { transport, expiry });
    server.onclose = () => {
      clearTimeout(expiry);
      this.open.delete(id);
    };
    await server.connect(transport);
    return transport;
  }
}

import { Refusal } from "@homelab-deploy/http";
import { WebStandardStreamableHTTPServerTransport as Transport } from "@modelcontextprotocol/sdk/server/webStandardStreamableHttp.js";
import { LATEST_PROTOCOL_VERSION } from "@modelcontextprotocol/sdk/types.js";
import { createServer } from "../server.ts";
import type { Settings } from "../settings.ts";
import type { HttpSettings } from "./settings.ts";

/** Well within the idle limit of common proxies. */
const KEEP_ALIVE_MS = 10_000;
const MAX_ENDED_KEPT = 1000;
const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;

interface Session {
  transport: Transport;
  ready: Promise<unknown>;
  expiry: NodeJS.Timeout;
  isBusy(): boolean;
}

/**
 * The open MCP sessions, each with a server of its own. Common clients neither end their session nor start a new one
 * when it has gone. An idle session holds nothing of value, so it makes room for others, and comes back when it is used.
 */
export class Sessions {
  /** The one that was used longest ago comes first. */
  private readonly open = new Map<string, Session>();
  private ended: string[] = [];

  constructor(
    private readonly settings: Settings,
    private readonly limits: HttpSettings,
  ) {}

  async find(id: string, method: string): Promise<Transport> {
    // The protocol has a client start a new session on this status.
    if (!UUID.test(id) || this.ended.includes(id))
      throw new Refusal(404, "The session has ended. Initialise a new one.");
    // Clients reopen this stream by themselves, and would push each other out for ever. Nothing is ever sent on it.
    if (method === "GET" && !this.open.has(id))
      throw new Refusal(405, "This session has no stream.", { Allow: "POST, DELETE" });
    const session = this.open.get(id) ?? this.revive(id);
    this.open.delete(id);
    this.open.set(id, session);
    session.expiry.refresh();
    await session.ready;
    return session.transport;
  }

  async begin(): Promise<Transport> {
    const { transport, ready } = this.create(crypto.randomUUID());
    await ready;
    return transport;
  }

  /** The SDK's transport takes no request before it has seen an `initialize`. */
  private revive(id: string): Session {
    const session = this.create(id);
    const params = {
      protocolVersion: LATEST_PROTOCOL_VERSION,
      capabilities: {},
      clientInfo: { name: "returning", version: "0" },
    };
    const request = new Request("http://localhost/mcp", {
      method: "POST",
      headers: { "Content-Type": "application/json", Accept: "application/json, text/event-stream" },
      body: JSON.stringify({ jsonrpc: "2.0", id: "revive", method: "initialize", params }),
    });
    session.ready = session.ready.then(async () => (await session.transport.handleRequest(request)).text());
    return session;
  }

  private create(id: string): Session {
    if (this.open.size >= this.limits.maxSessions) this.makeRoom();
    const transport = new Transport({
      sessionIdGenerator: () => id,
      keepAliveMs: KEEP_ALIVE_MS,
      onsessionclosed: () => {
        this.ended = [...this.ended, id].slice(-MAX_ENDED_KEPT);
      },
    });
    const { server, isBusy } = createServer(this.settings);
    const expiry: NodeJS.Timeout = setTimeout(
      () => (isBusy() ? expiry.refresh() : void transport.close()),
      this.limits.sessionTimeoutMs,
    );
    const session = { transport, expiry, isBusy, ready: server.connect(transport) };
    this.open.set(id, session);
    server.onclose = () => {
      clearTimeout(expiry);
      if (this.open.get(id) === session) this.open.delete(id);
    };
    return session;
  }

  private makeRoom(): void {
    const [id, idle] = [...this.open].find(([, session]) => !session.isBusy()) ?? [];
    if (id === undefined || !idle) {
      const what = `All ${this.open.size} sessions have a call under way. Wait, or raise --max-sessions.`;
      throw new Refusal(429, what, { "Retry-After": "60" });
    }
    this.open.delete(id);
    void idle.transport.close();
  }
}

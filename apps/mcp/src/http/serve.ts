import { isIP } from "node:net";
import {
  type Handler,
  type HttpServer,
  Refusal,
  readBody,
  requireBearer,
  requireMethod,
  serveHttp,
} from "@homelab-deploy/http";
import { MAX_MCP_BODY_BYTES, parseJson, quote } from "@homelab-deploy/protocol";
import { isInitializeRequest, isJSONRPCRequest } from "@modelcontextprotocol/sdk/types.js";
import type { Settings } from "../settings.ts";
import { Sessions } from "./sessions.ts";
import type { HttpSettings } from "./settings.ts";

const METHODS = ["GET", "POST", "DELETE"];

/** Serves MCP's Streamable HTTP transport at /mcp. */
export function serveMcp(settings: Settings, http: HttpSettings): HttpServer {
  const sessions = new Sessions(settings, http);
  const answer: Handler = async (request, keepOpen) => {
    if (request.method === "OPTIONS") return new Response(null, { status: 204 });
    if (http.token) requireBearer(request, http.token);
    if (new URL(request.url).pathname !== "/mcp") throw new Refusal(404, "MCP is at /mcp.");
    requireMethod(request, ...METHODS);
    const parsedBody = request.method === "POST" ? parseJson(await readBody(request, MAX_MCP_BODY_BYTES)) : null;
    if (parsedBody === undefined) throw new Refusal(400, "The body is not JSON.");
    keepOpen();

    const id = request.headers.get("mcp-session-id");
    if (id !== null) return (await sessions.find(id, request.method)).handleRequest(request, { parsedBody });
    if (!isJSONRPCRequest(parsedBody) || !isInitializeRequest(parsedBody))
      throw new Refusal(400, "Send initialize first, and then its Mcp-Session-Id with each request.");
    const transport = await sessions.begin();
    const response = await transport.handleRequest(request, { parsedBody });
    if (!response.ok) await transport.close();
    return response;
  };

  return serveHttp({
    address: http.address,
    tls: http.tls,
    onRefusal: ({ status, message }) => settings.log.warn("refused", { status, message }),
    async handle(request, keepOpen) {
      const cors = checkCaller(request, http);
      try {
        const response = await answer(request, keepOpen);
        for (const [name, value] of Object.entries(cors)) response.headers.set(name, value);
        return response;
      } catch (error) {
        throw error instanceof Refusal
          ? new Refusal(error.status, error.message, { ...error.headers, ...cors })
          : error;
      }
    },
  });
}

/** Keeps web pages out, also those that point their own name at this address. Returns the headers that an allowed one needs. */
function checkCaller(request: Request, { hosts, origins }: HttpSettings): Record<string, string> {
  const { hostname } = new URL(request.url);
  if (!hosts.includes(hostname) && !isIP(hostname.replace(/[[\]]/g, ""))) {
    throw new Refusal(403, `The host ${quote(hostname)} is not in --allowed-hosts.`);
  }
  const origin = request.headers.get("origin");
  if (origin === null) return {};
  if (!origins.includes(origin.toLowerCase()))
    throw new Refusal(403, `The origin ${quote(origin)} is not in --allowed-origins.`);
  return {
    "Access-Control-Allow-Origin": origin,
    "Access-Control-Allow-Methods": METHODS.join(", "),
    "Access-Control-Allow-Headers": "Authorization, Content-Type, Last-Event-ID, Mcp-Protocol-Version, Mcp-Session-Id",
    "Access-Control-Expose-Headers": "Mcp-Session-Id",
    Vary: "Origin",
  };
}

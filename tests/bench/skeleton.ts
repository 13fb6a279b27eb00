// The least that any listener needs: Bun, the NATS client, a key and one subscription.
import { readFileSync } from "node:fs";
import { connect, nkeyAuthenticator } from "@nats-io/transport-node";

const [servers = "", keyFile = ""] = process.argv.slice(2);
const nats = await connect({
  servers,
  authenticator: nkeyAuthenticator(Buffer.from(readFileSync(keyFile, "utf8").trim())),
});
nats.subscribe("deploy.test.skeleton", { callback: () => {} });
await nats.flush();
console.log("connected");

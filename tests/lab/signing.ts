import { readFileSync } from "node:fs";
import { fromSeed } from "@nats-io/nkeys";
import { headers } from "@nats-io/transport-node";

/** Signs a request as the protocol's documentation says, with the NKey library and none of our code. */
export function signRequest(keyFile: string, subject: string, body: string, time = Date.now()) {
  const pair = fromSeed(Buffer.from(readFileSync(keyFile, "utf8").trim()));
  const signed = Buffer.concat([
    Buffer.of(0xff),
    Buffer.from(`homelab-deploy request 1\n${subject}\n${time}\n${body}`),
  ]);
  const result = headers();
  result.set("Homelab-Deploy-Key", pair.getPublicKey());
  result.set("Homelab-Deploy-Time", `${time}`);
  result.set("Homelab-Deploy-Signature", Buffer.from(pair.sign(signed)).toString("base64url"));
  return result;
}

// What a host believes of a builder. No I/O.
import { type Delivery, verifyAnswer } from "@homelab-deploy/bus";
import {
  BuilderResponse,
  ERROR_CODES,
  Fault,
  parseJson,
  quote,
  type Receipt,
  type Wanted,
} from "@homelab-deploy/protocol";
import * as v from "valibot";

export function parseAnswer({ bytes }: Delivery): BuilderResponse | undefined {
  const parsed = v.safeParse(BuilderResponse, parseJson(bytes));
  return parsed.success ? parsed.output : undefined;
}

/** The key that has signed this as the answer to the request with that digest. Throws if none has. */
export function signerOf({ signature, bytes }: Delivery, digest: string): string {
  if (signature?.answers !== digest || !verifyAnswer(signature, bytes))
    throw new Fault(
      "invalid_receipt",
      "The builder's answer is not signed for this request.",
      "Something else answers in its place.",
    );
  return signature.key;
}

/** The receipt in a trusted builder's final answer, if it is for exactly what was asked. */
export function requireReceipt(answer: BuilderResponse, asked: Wanted & { hostname: string }): Receipt {
  const { receipt, status, error, message } = answer;
  if (status !== "completed")
    throw new Fault(ERROR_CODES.find((code) => code === error) ?? "build_failed", `On the builder: ${message}`);
  if (!receipt)
    throw new Fault("invalid_receipt", "The builder's answer holds no receipt.", "Upgrade the builder and this host.");
  const wrong = (["hostname", "repository", "commit", "attribute"] as const).find(
    (part) => receipt[part] !== asked[part],
  );
  if (!wrong) return receipt;
  throw new Fault(
    "invalid_receipt",
    `The builder's receipt is for the ${wrong} ${quote(receipt[wrong])}, and not ${quote(asked[wrong])}.`,
    "Nothing was downloaded. Look at the builder.",
  );
}

import { expect, test } from "bun:test";
import { createUser } from "@nats-io/nkeys";
import { isSignedBy, keyPairOf } from "./ed25519.ts";

test("public keys and signatures equal the NKey library's", () => {
  const data = Buffer.from("a nonce");
  for (let round = 0; round < 25; round++) {
    const theirs = createUser();
    const ours = keyPairOf(Buffer.from(theirs.getSeed()).toString());
    expect([ours.publicKey, ours.sign(data)]).toEqual([theirs.getPublicKey(), Buffer.from(theirs.sign(data))]);
    expect([data, Buffer.from("another")].map((each) => isSignedBy(ours.publicKey, each, theirs.sign(data)))).toEqual([
      true,
      false,
    ]);
  }
});

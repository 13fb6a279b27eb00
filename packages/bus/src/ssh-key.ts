// Reads an OpenSSH private key file, whose layout is in OpenSSH's PROTOCOL.key.
import { encodeUserKey, fromSshPublicKey, KEY_BYTES, UsageProblem } from "@homelab-deploy/protocol";
import { type KeyPair, keyPairFrom } from "./ed25519.ts";

const BEGIN = "-----BEGIN OPENSSH PRIVATE KEY-----";
const END = "-----END OPENSSH PRIVATE KEY-----";
const MAGIC = "openssh-key-v1\0";
const ED25519 = "ssh-ed25519";
const PUBLIC_KEY = /(?:sk-)?(?:ssh|ecdsa)-[\w@.-]+ AAAA\S+/;
const USE_ED25519 =
  "Use an Ed25519 key in OpenSSH's format, such as /etc/ssh/ssh_host_ed25519_key, or make an NKey with hd-deploy keygen.";
const OTHER_TYPES: [RegExp, string][] = [
  [/^sk-/, "a FIDO (sk-) SSH key, whose secret stays in its token"],
  [/^ssh-rsa/, "an RSA SSH key, and NATS takes only Ed25519"],
  [/^ecdsa-/, "an ECDSA SSH key, and NATS takes only Ed25519"],
  [/^ssh-dss/, "a DSA SSH key, and NATS takes only Ed25519"],
];

/** Undefined where the text is nothing of SSH's. Throws where it is, but cannot sign in. */
export function parseSshKey(text: string, sourceHolds: string): KeyPair | undefined {
  const refuse = (what: string, remedy: string): never => {
    throw new UsageProblem(`${sourceHolds} ${what}.`, remedy);
  };
  const [, armoured, ...others] = text.split(BEGIN);
  if (others.length > 0) refuse(`${others.length + 1} SSH keys`, "Keep one.");
  const found = armoured === undefined ? describeOtherFormat(text) : decode(armoured);
  if (Array.isArray(found)) return refuse(...found);
  return found;
}

type Refusal = [what: string, remedy: string];

const DAMAGED: Refusal = [
  "an SSH key that is damaged or cut short",
  "Copy the whole file again, from its BEGIN line to its END line.",
];

function describeOtherFormat(text: string): Refusal | undefined {
  if (text.includes(END) || text.includes("BEGIN OPENSSH")) return DAMAGED;
  if (text.includes("PRIVATE KEY-----")) return ["an SSH or TLS key in PEM format, not an NKey", USE_ED25519];
  if (text.includes("PuTTY-User-Key-File"))
    return ["an SSH key in PuTTY's format", "If it is an Ed25519 key, export it from PuTTYgen as an OpenSSH key."];
  const [line] = PUBLIC_KEY.exec(text) ?? [];
  if (line === undefined) return undefined;
  const nkey = fromSshPublicKey(line);
  return [
    `an SSH public key${nkey ? ` (as an NKey, ${nkey})` : ""}, not the private one`,
    line.startsWith(ED25519) ? "Name the file without .pub." : USE_ED25519,
  ];
}

function decode(armoured: string): KeyPair | Refusal {
  if (!armoured.includes(END)) return DAMAGED;
  // A secret store may hand the line breaks over as \n.
  const base64 = armoured.slice(0, armoured.indexOf(END)).replace(/\s|\\[rn]/g, "");
  try {
    return unpack(new Fields(Buffer.from(base64, "base64")));
  } catch (error) {
    if (error instanceof RangeError) return DAMAGED;
    throw error;
  }
}

function unpack(file: Fields): KeyPair | Refusal {
  if (file.take(MAGIC.length).toString() !== MAGIC) return DAMAGED;
  const [cipher, _kdf, _kdfOptions, _keyCount] = [file.next().toString(), file.next(), file.next(), file.take(4)];
  const [publicPart, privatePart] = [new Fields(file.next()), new Fields(file.next())];
  const type = publicPart.next().toString();
  if (type !== ED25519) {
    const other = OTHER_TYPES.find(([pattern]) => pattern.test(type));
    return other ? [other[1], USE_ED25519] : DAMAGED;
  }
  if (cipher !== "none") {
    return [
      "an SSH key that a passphrase protects, and nothing here can ask for one",
      "Make a dedicated key with hd-deploy keygen. To keep that one encrypted, have --nkey-command print it from a password manager.",
    ];
  }
  const [_checkNumbers, _type, _publicKey] = [privatePart.take(8), privatePart.next(), privatePart.next()];
  const pair = keyPairFrom(new Fields(privatePart.next()).take(KEY_BYTES));
  // The file has no checksum, but a damaged secret gives another public key.
  return pair.publicKey === encodeUserKey(publicPart.next()) ? pair : DAMAGED;
}

/** SSH's wire format, read from the front. Reading past its end throws a RangeError. */
class Fields {
  constructor(private rest: Buffer) {}

  /** A field that starts with its length. */
  next(): Buffer {
    return this.take(this.take(4).readUInt32BE());
  }

  take(length: number): Buffer {
    if (length > this.rest.length) throw new RangeError("The field is longer than the file.");
    const taken = this.rest.subarray(0, length);
    this.rest = this.rest.subarray(length);
    return taken;
  }
}

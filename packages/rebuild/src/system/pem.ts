const BLOCK = /-----BEGIN (?:TRUSTED )?CERTIFICATE-----([^-]*)-----END /g;
const SEQUENCE = 0x30;
const REJECTED_USES = 0xa0;
/** The object identifiers serverAuth and anyExtendedKeyUsage, in DER. */
const SERVER_USES = ["06082b06010505070301", "0604551d2500"].map((hex) => Buffer.from(hex, "hex"));

interface DerElement {
  tag: number;
  content: Buffer;
  whole: Buffer;
}

/**
 * A bundle's certificates that may vouch for a server, each as plain PEM. Bun refuses a whole list for one bad entry,
 * and skips OpenSSL's TRUSTED CERTIFICATE form, which NixOS's bundle can hold: a certificate, and then its uses.
 */
export async function serverAuthorities(bundle: string): Promise<string[]> {
  const { X509Certificate } = await import("node:crypto");
  return [...bundle.matchAll(BLOCK)].flatMap(([, base64 = ""]) => {
    try {
      const [certificate, uses] = elementsOf(Buffer.from(base64, "base64"));
      if (!certificate || (uses && !allowsServers(uses))) return [];
      return [new X509Certificate(certificate.whole).toString().trim()];
    } catch {
      return [];
    }
  });
}

function allowsServers(uses: DerElement): boolean {
  const lists = elementsOf(uses.content);
  const namesServers = (tag: number): boolean | undefined => {
    const list = lists.find((element) => element.tag === tag);
    return list && SERVER_USES.some((use) => list.content.includes(use));
  };
  return !namesServers(REJECTED_USES) && (namesServers(SEQUENCE) ?? true);
}

function elementsOf(der: Buffer): DerElement[] {
  const elements: DerElement[] = [];
  for (let at = 0; at < der.length; ) {
    // From 128 on, this byte only says how many bytes the length has.
    const first = der.readUInt8(at + 1);
    const extra = Math.max(0, first - 0x80);
    const start = at + 2 + extra;
    const end = start + (extra > 0 ? der.readUIntBE(at + 2, extra) : first);
    elements.push({ tag: der.readUInt8(at), content: der.subarray(start, end), whole: der.subarray(at, end) });
    at = end;
  }
  return elements;
}

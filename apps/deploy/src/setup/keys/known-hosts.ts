import { createHmac } from "node:crypto";
import { isIP } from "node:net";
import { readTextFile } from "@homelab-deploy/command-line";
import { cleanLine, UsageProblem } from "@homelab-deploy/protocol";
import { noUsableKey, parseSshLines, refusePrivateKey, type SshLine } from "./ssh-lines.ts";

export interface KnownKey {
  key: string;
  /** The entry, for a message. */
  source: string;
}

const USUAL_DOMAINS = ["local", "lan", "home.arpa", "internal"];
const USUAL_PORTS = ["22", "2222"];

/** An OpenSSH known_hosts file, searched by a fleet's hostnames. */
export class KnownHosts {
  private readonly entries: SshLine[];
  private readonly revoked: Set<string | undefined>;
  private readonly domains: string[];
  private readonly ports: string[];

  /** A hash can only be compared with guesses. The domains of `neighbours` and of the plain entries are tried. */
  constructor(
    readonly file: string,
    neighbours: string[],
  ) {
    const text = readTextFile(file);
    refusePrivateKey(text, file);
    const lines = parseSshLines(text).filter(({ hosts }) => hosts.length > 0);
    if (lines.length === 0)
      throw new UsageProblem(
        `${file} has no known_hosts entry.`,
        "ssh-keyscan HOST... prints such entries. For a .pub file, pass --host-key NAME=FILE.",
      );
    // A @cert-authority line holds the key of a CA, not of a host.
    this.entries = lines.filter(({ marker }) => marker === undefined);
    this.revoked = new Set(lines.filter(({ marker }) => marker === "@revoked").map(({ key }) => key));
    const plain = this.entries.flatMap(({ hosts }) => hosts).filter((name) => !name.startsWith("|"));
    const names = [...neighbours, ...plain.map(withoutPort)].filter((name) => !isIP(name));
    this.domains = [...new Set([...USUAL_DOMAINS, ...names.flatMap((name) => /\.(.+\..+)/.exec(name)?.[1] ?? [])])];
    this.ports = [...new Set([...USUAL_PORTS, ...plain.flatMap((name) => /\]:(\d+)$/.exec(name)?.[1] ?? [])])];
  }

  /** Where `needed`, entries that give no usable key are an error. */
  find(hostname: string, needed: boolean): KnownKey | undefined {
    const guesses = this.guesses(hostname.toLowerCase());
    const matches = this.entries.flatMap((line) => {
      const name = listedName(line, hostname, guesses);
      return name === undefined ? [] : [{ ...line, place: `line ${line.number} (${cleanLine(name)})` }];
    });
    const usable = matches.filter(({ key }) => key !== undefined && !this.isRevoked(key));
    const [first] = usable;
    const other = usable.find(({ key }) => key !== first?.key);
    if (first && other)
      throw new UsageProblem(
        `${this.file} has two keys for ${hostname}: ${first.place} and ${other.place}.`,
        `Remove the wrong one, or pass --host-key ${hostname}=FILE.`,
      );
    if (first?.key) return { key: first.key, source: `${this.file}, ${first.place}` };
    if (!needed || matches.length === 0) return undefined;
    if (matches.every(({ key }) => key === undefined)) throw noUsableKey(matches, this.file, hostname);
    throw new UsageProblem(
      `${this.file} marks the key of ${hostname} as @revoked.`,
      `Give the host a new key, and pass --host-key ${hostname}=FILE.`,
    );
  }

  isRevoked(key: string): boolean {
    return this.revoked.has(key);
  }

  private guesses(hostname: string): string[] {
    const names = [hostname, ...this.domains.map((domain) => `${hostname}.${domain}`)];
    return [...names, ...names.flatMap((name) => this.ports.map((port) => `[${name}]:${port}`))];
  }
}

/** The name under which a line lists a host. A wildcard names no one host, so it never counts. */
export function listedName({ hosts }: SshLine, hostname: string, guesses: string[]): string | undefined {
  const [, salt, hash] = /^\|1\|([^|]+)\|([^|]+)$/.exec(hosts[0] ?? "") ?? [];
  if (salt !== undefined) {
    const secret = Buffer.from(salt, "base64");
    return guesses.find((guess) => createHmac("sha1", secret).update(guess).digest("base64") === hash);
  }
  const isHost = (entry: string): boolean => {
    const name = withoutPort(entry);
    return !isIP(name) && !/[*?]/.test(name) && name.split(".")[0] === hostname.toLowerCase();
  };
  return hosts.find((entry) => isHost(entry) && !hosts.includes(`!${entry}`));
}

function withoutPort(entry: string): string {
  return entry.replace(/^\[(.*)\]:\d+$/, "$1").toLowerCase();
}

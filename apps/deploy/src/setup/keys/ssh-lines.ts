// The lines of a .pub file, of ssh-keyscan's output and of known_hosts: [@marker] [hosts] TYPE BASE64 [comment].
import { plainSpaces } from "@homelab-deploy/command-line";
import { fromSshPublicKey, UsageProblem } from "@homelab-deploy/protocol";

export const SSH_HOST_KEY_FILE = "/etc/ssh/ssh_host_ed25519_key";

export interface SshLine {
  number: number;
  marker: string | undefined;
  /** Names, patterns or one hash. A .pub file has none. */
  hosts: string[];
  type: string;
  /** As an NKey. Only a whole Ed25519 key has one. */
  key: string | undefined;
}

const LINE = /^(?:(@\S+)\s+)?(?:(\S+)\s+)??((?:ssh|ecdsa|sk)-[\w@.-]{1,60})\s+(AAAA\S*)/;
/** PEM's header, the start of an OpenSSH private key without it, PuTTY's header, and an NKey seed. */
const PRIVATE_KEY = /PRIVATE KEY|b3BlbnNzaC1rZXktdjE|PuTTY-User-Key-File|S[UAONCX][A-Z2-7]{56}/;

export function parseSshLines(text: string): SshLine[] {
  return plainSpaces(text)
    .split(/\r\n|[\r\n]/)
    .flatMap((line, index) => {
      const [, marker, hosts, type, encoded] = LINE.exec(line.trim()) ?? [];
      if (type === undefined || line.trim().startsWith("#")) return [];
      const key = fromSshPublicKey(`${type} ${encoded}`);
      return [{ number: index + 1, marker, hosts: hosts?.split(",") ?? [], type, key }];
    });
}

/** `source` names the text in the message, which never quotes it. */
export function refusePrivateKey(text: string, source: string): void {
  if (!PRIVATE_KEY.test(text)) return;
  throw new UsageProblem(
    `${source} holds a private key, which should stay where it is used.`,
    `Give the public half: ${SSH_HOST_KEY_FILE}.pub, or what hd-deploy keygen --public FILE prints for a seed.`,
  );
}

/** Why these lines give a host no key. */
export function noUsableKey(lines: SshLine[], source: string, hostname: string): UsageProblem {
  const types = [...new Set(lines.map(({ type }) => type))];
  let found = "no public key";
  if (types.length > 0) found = `only ${types.join(" and ")}, and only an Ed25519 key can serve as an NKey`;
  if (types.includes("ssh-ed25519")) found = "an Ed25519 key that is cut short or damaged";
  return new UsageProblem(
    `For ${hostname}, ${source} holds ${found}.`,
    `Pass --host-key ${hostname}=FILE with the host's ${SSH_HOST_KEY_FILE}.pub, or with what ssh-keyscan -t ed25519 ${hostname} prints. Where the host has no such key, ssh-keygen -A makes it.`,
  );
}

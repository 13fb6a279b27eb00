import { expect, test } from "bun:test";
import { createPublicKey, verify } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:net";
import { readKey } from "@homelab-deploy/bus";
import { fromSshPublicKey } from "@homelab-deploy/protocol";
import { Lab } from "../lab/lab.ts";
import { binary, freePort, Process, run } from "../lab/processes.ts";
import { Sandbox } from "../lab/sandbox.ts";

async function makeKey(box: Sandbox, name: string, ...args: string[]) {
  const file = box.path(name);
  await run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", file, ...args], { env: box.env });
  const [text, pub] = [readFileSync(file, "utf8"), readFileSync(`${file}.pub`, "utf8")];
  const bytes = Buffer.from(text.replace(/-----.*-----/g, ""), "base64");
  const publicBytes = Buffer.from(pub.split(" ")[1], "base64").subarray(-32);
  // The secret lies just before the last copy of the public key.
  const secretAt = bytes.lastIndexOf(publicBytes) - 32;
  return { file, text, pub, bytes, publicBytes, secretAt, nkey: fromSshPublicKey(pub) };
}

const armour = (bytes: Buffer) =>
  `-----BEGIN OPENSSH PRIVATE KEY-----\n${bytes.toString("base64")}\n-----END OPENSSH PRIVATE KEY-----\n`;
const field = (value: string | Buffer) => {
  const length = Buffer.alloc(4);
  length.writeUInt32BE(value.length);
  return Buffer.concat([length, Buffer.from(value)]);
};

/** The prefixes of a seed and of a user, the secret and its CRC-16, in base32. */
function seedOf(secret: Buffer) {
  const body = [0x95, 0x00, ...secret];
  let crc = 0;
  for (const byte of body) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
  }
  const bits = [...body, crc & 0xff, crc >> 8].map((byte) => byte.toString(2).padStart(8, "0")).join("");
  return `${bits}00`.replace(/.{5}/g, (group) => "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"[Number.parseInt(group, 2)]);
}

test("an SSH key gives the NKey of its .pub however it was saved, and other SSH files say what to do", async () => {
  await using box = new Sandbox();
  const key = await makeKey(box, "key");
  const read = (content) => readKey({ file: box.write("form", content) });
  const forms = [
    key.text,
    `\uFEFF${key.text.replaceAll("\n", "\r\n")}`,
    Buffer.from(`\uFEFF${key.text}`, "utf16le"),
    `key: |\n${key.text.replace(/^/gm, " \t ")}`,
    key.text.replaceAll("\n", " "),
    JSON.stringify({ key: key.text }),
    key.text + key.pub,
  ];
  for (const form of forms) expect((await read(form)).publicKey).toBe(key.nkey);
  expect(await run([binary("hd-deploy"), "keygen", "--public", key.file], { env: box.env })).toBe(key.nkey);

  const rsa = await makeKey(box, "rsa", "-t", "rsa", "-b", "1024");
  const flipped = Buffer.from(key.bytes);
  flipped[key.secretAt + 5] ^= 1;
  // ssh-keygen makes a FIDO key only with a token, so this is the part of one that comes before its secret.
  const fido = Buffer.concat([
    key.bytes.subarray(0, 39),
    field(Buffer.concat([field("sk-ssh-ed25519@openssh.com"), field(key.publicBytes), field("ssh:")])),
    field("handle"),
  ]);
  const cases = [
    [rsa.text, /an RSA SSH key.*\nUse an Ed25519 key/],
    [(await makeKey(box, "ecdsa", "-t", "ecdsa")).text, /an ECDSA SSH key.*\nUse an Ed25519 key/],
    [armour(fido), /a FIDO .*\nUse an Ed25519 key/],
    [(await makeKey(box, "pem", "-t", "ecdsa", "-m", "PEM")).text, /PEM format.*\nUse an Ed25519 key/],
    [(await makeKey(box, "pkcs8", "-t", "ecdsa", "-m", "PKCS8")).text, /PEM format/],
    [(await makeKey(box, "locked", "-N", "a passphrase", "-a", "1")).text, /passphrase.*\n.*dedicated.*--nkey-command/],
    [key.pub, new RegExp(`public key .*${key.nkey}.*\nName the file without .pub`)],
    [rsa.pub, /public key.*\nUse an Ed25519 key/],
    [key.text + rsa.text, /2 SSH keys/],
    [armour(flipped), /damaged/],
    [key.text.slice(0, 200), /cut short.*\nCopy the whole file/],
    [key.text.slice(50), /cut short/],
    ...[...key.bytes.keys()].map((length) => [armour(key.bytes.subarray(0, length)), /cut short/]),
  ];
  for (const [content, words] of cases) {
    const { message } = await read(content).catch((error) => error);
    expect(message).toMatch(words);
    expect(message.replace(key.nkey, "")).not.toMatch(/[\w+]{40}/);
  }
});

test("all three binaries sign in and sign with SSH keys", async () => {
  await using lab = await Lab.start({ web1: { stopped: true } });
  const keys = {};
  for (const user of ["listener", "admin", "mcp"]) {
    keys[user] = await makeKey(lab, user);
    lab.nats.publicKeys.set(user, keys[user].nkey);
  }
  await lab.nats.restart();
  await lab.hosts.web1.start({ "nkey-file": keys.listener.file, "trusted-key": [keys.admin.nkey, keys.mcp.nkey] });
  await lab.repo.commit();
  expect(await lab.deploy("web1", "--nkey-command", `cat ${keys.admin.file}`)).toMatchObject({
    status: "completed",
    requester: { signature: "valid", key: keys.admin.nkey },
  });
  const mcp = await lab.mcp(["--nkey-file", keys.mcp.file]);
  expect(JSON.stringify(await mcp.callTool({ name: "logs", arguments: { hostname: "web1" } }))).toContain("[verify]");
});

test("an SSH key signs no nonce that SSH or Nix could take for their own", async () => {
  await using box = new Sandbox();
  const key = await makeKey(box, "key");
  const publicKey = createPublicKey({
    key: { kty: "OKP", crv: "Ed25519", x: key.publicBytes.toString("base64url") },
    format: "jwk",
  });

  /** Offers the nonce, and returns all that the client has sent. */
  const offer = async (nonce: string | number[], file = key.file) => {
    let sent = "";
    const server = createServer((socket) => {
      socket.write(`INFO ${JSON.stringify({ version: "2.10.0", proto: 1, max_payload: 1e6, nonce })}\r\n`);
      socket.on("error", () => {});
      socket.on("data", (data) => {
        sent += data;
        if (sent.includes("PING")) socket.end("-ERR 'Authorization Violation'\r\n");
      });
    });
    const port = await freePort();
    await new Promise<void>((resolve) => server.listen(port, "127.0.0.1", resolve));
    const args = ["hosts", "--nats-url", `127.0.0.1:${port}`, "--nkey-file", file, "--connect-timeout", "20s"];
    const { stderr, code } = await new Process([binary("hd-deploy"), ...args], { env: box.env }).exited;
    await new Promise((resolve) => server.close(resolve));
    const [, signature = ""] = /"sig":"([^"]+)"/.exec(sent) ?? [];
    const signed = signature !== "" && verify(null, Buffer.from(nonce), publicKey, Buffer.from(signature, "base64"));
    return { sent, signed, stderr, code };
  };

  const fingerprint = `1;/nix/store/${"a".repeat(32)}-system;sha256:${"b".repeat(52)};120;`;
  const session = "s".repeat(32);
  const userauth = [
    field(session),
    "2",
    ...["root", "ssh-connection", "publickey"].map(field),
    "\x01",
    field("ssh-ed25519"),
  ];
  const foreign = [
    // Exchange hashes in base64's own letters, so that only their length gives them away.
    ...[20, 32, 48, 64].map((length) => "H".repeat(length)),
    userauth.join(""),
    ["SSHSIG", ...["git", "", "sha512", "h".repeat(64)].map(field)].join(""),
    fingerprint,
    `${"A".repeat(15)}\n${fingerprint}`,
    // 16 characters, and 32 bytes.
    "é".repeat(16),
  ];
  for (const nonce of foreign) {
    expect(await offer(nonce)).toEqual({
      sent: "",
      signed: false,
      stderr: expect.stringContaining("that are not a NATS nonce"),
      code: 3,
    });
  }
  expect((await offer([...Buffer.from(session)])).signed).toBe(false);
  for (const nonce of ["q-7_Zk0aBcDeFgH", "q+7/Zk0aBcDeFgH="]) expect((await offer(nonce)).signed).toBe(true);

  // The control: as a seed, the same secret signs anything.
  const seed = seedOf(key.bytes.subarray(key.secretAt, key.secretAt + 32));
  expect((await offer(fingerprint, box.write("seed", seed))).signed).toBe(true);
});

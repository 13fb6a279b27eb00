import { createSeed, readKey } from "@homelab-deploy/bus";
import { EXIT, expandPath, print, refuseArguments, toggle } from "@homelab-deploy/command-line";
import { UsageProblem } from "@homelab-deploy/protocol";
import { type Command, defineCommand, jsonFlag } from "../command.ts";
import { printJson } from "../render/json.ts";
import { createKeyFile } from "../setup/key-files.ts";

export const keygen: Command = defineCommand({
  about: "Writes a new NKey seed to FILE and prints its public key. Without FILE, it prints the seed for a pipe.",
  synopsis: "[FILE] [OPTIONS]",
  ignoresConfig: true,
  flags: { public: toggle("Only print the public key of the seed or SSH key in FILE"), ...jsonFlag },
  examples: [
    "hd-deploy keygen keys/ci.nkey",
    "hd-deploy keygen | pass insert --multiline fleet/admin",
    "hd-deploy keygen --public keys/admin.nkey",
    "hd-deploy keygen --public /etc/ssh/ssh_host_ed25519_key",
  ],
  async run(values, { positionals: [typed, ...stray] }) {
    refuseArguments({ positionals: stray });
    if (typed === undefined) {
      if (values.public) throw new UsageProblem("--public needs a key file.", "Write: hd-deploy keygen --public FILE");
      const { seed, publicKey } = createSeed();
      if (values.json) printJson({ ok: true, public_key: publicKey, seed });
      else {
        print(seed);
        print(`Public key: ${publicKey}`, process.stderr);
      }
      return EXIT.ok;
    }
    const file = expandPath(typed);
    const publicKey = values.public ? (await readKey({ file })).publicKey : createKeyFile(file);
    if (!publicKey)
      throw new UsageProblem(
        `${file} exists, and a key is never overwritten.`,
        "Choose another file, or pass --public to see its public key.",
      );
    if (values.json) printJson({ ok: true, public_key: publicKey, file });
    else print(publicKey);
    return EXIT.ok;
  },
});

import { once } from "node:events";
import { readKey } from "@homelab-deploy/bus";
import {
  Address,
  AnyText,
  clientFlags,
  createLog,
  EXIT,
  fleetSettings,
  logFlags,
  optional,
  readSecretFile,
  refuseArguments,
  withDefault,
} from "@homelab-deploy/command-line";
import { serveHttp } from "@homelab-deploy/http";
import { UsageProblem } from "@homelab-deploy/protocol";
import { type Command, defineCommand } from "../command.ts";
import { readHooks } from "../webhook/hooks.ts";
import { Queue } from "../webhook/queue.ts";
import { routes } from "../webhook/routes.ts";

/** Time to tell the calls that wait for a result that the service is stopping. */
const ANSWER_GRACE_MS = 500;

export const serve: Command = defineCommand({
  about: "Deploys pushes that a forge or CI reports, as the [[webhooks]] entries of the config file say.",
  synopsis: "--secret-file FILE [OPTIONS]",
  flags: {
    "http-address": withDefault(Address, "127.0.0.1:8470", { hint: "HOST:PORT", about: "Where to listen" }),
    "secret-file": optional(AnyText, {
      hint: "FILE",
      about: "The secret of the forges' webhooks, for /webhook",
      path: true,
    }),
    "token-file": optional(AnyText, { hint: "FILE", about: "CI's bearer token, for /deploy", path: true }),
    ...logFlags,
    ...clientFlags,
  },
  examples: ["hd-deploy serve --secret-file /run/secrets/webhook --token-file /run/secrets/ci-token"],
  async run(values, context) {
    refuseArguments(context);
    const [secret, token] = [values["secret-file"], values["token-file"]].map((file) => file && readSecretFile(file));
    if (!secret && !token)
      throw new UsageProblem("Without a secret, anyone could deploy.", "Pass --secret-file, --token-file or both.");
    const { signal } = context;
    const [hooks, log] = [readHooks(context), createLog(values["log-format"], values["log-level"])];
    const settings = fleetSettings("hd-deploy serve", values, context.config, context.env);
    await readKey(settings.bus.key);
    const queue = new Queue(settings, log, signal);
    const server = serveHttp({
      address: values["http-address"],
      handle: routes({ hooks, queue, secret, token, log }),
      onRefusal: ({ status, message }) => log.warn("refused", { status, message }),
    });
    queue.resume(hooks);
    log.info("serving", { url: server.url, entries: hooks.length });

    if (!signal.aborted) await once(signal, "abort");
    await queue.stopped();
    await server.stop(ANSWER_GRACE_MS);
    return EXIT.ok;
  },
});

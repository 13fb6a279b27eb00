import { createHmac } from "node:crypto";
import { until } from "./wait.ts";

export const KEY = Buffer.from("a key of twenty-four byte");
export const SECRET = `whsec_${KEY.toString("base64")}`;
export const TOKEN = "a-token-for-ci-0123456789";
export const ENTRY = '[[webhooks]]\nrepository = "lab/hosts"\nbranch = "master"\ntarget = "deploy.test.all"\n';
export const hex = (body, secret = SECRET) => createHmac("sha256", secret).update(body).digest("hex");
export const payloadOf = (after, more = {}) =>
  JSON.stringify({ ref: "refs/heads/master", after, repository: { full_name: "Lab/Hosts" }, ...more });
export const gitHub = (body, event = "push") => [
  body,
  { "X-GitHub-Event": event, "X-Hub-Signature-256": `sha256=${hex(body)}` },
];

/** Starts `hd-deploy serve`, with ways to push to it. */
export async function serve(lab, config = ENTRY) {
  const files = {
    config: lab.write("hooks.toml", config),
    "secret-file": lab.write("secret", `${SECRET}\r\n`),
    "token-file": lab.write("token", TOKEN),
  };
  const server = lab.spawn([
    "serve",
    "--http-address",
    "0",
    ...Object.entries(files).flatMap(([name, file]) => [`--${name}`, file]),
  ]);
  await server.prints("event=serving");
  const url = /url=(\S+)/.exec(server.stderr)[1];
  const post = async (path, body, headers) => {
    const response = await fetch(url + path, { method: "POST", body, headers, keepalive: false });
    return { status: response.status, ...(await response.json()) };
  };
  return Object.assign(server, {
    url,
    post,
    push: (commit) => post("/webhook", ...gitHub(payloadOf(commit))),
    ci: (fields) =>
      post("/deploy", JSON.stringify({ repository: "lab/hosts", branch: "master", ...fields }), {
        Authorization: `Bearer ${TOKEN}`,
      }),
    finished: (count) =>
      until(
        () => server.stderr.split("event=finished").length > count,
        () => server.stderr,
      ),
  });
}

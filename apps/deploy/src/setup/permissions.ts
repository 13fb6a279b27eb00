import { type Address, subjectsOf, TIERS, type Tier, templatesUnder } from "@homelab-deploy/protocol";

export interface NatsUser {
  /** Only for a comment. */
  name: string;
  nkey: string;
  publish: string[];
  subscribe: string[];
}

/** A deployer reaches its tiers and discovery, and reads only its own replies. */
export function deployer(name: string, nkey: string, root: string, tiers: readonly Tier[] = TIERS): NatsUser {
  return {
    name,
    nkey,
    publish: [...tiers.map((tier) => `${root}.${tier}.>`), `${root}.discover`],
    subscribe: [`${root}.responses.${nkey}.>`],
  };
}

/** A host hears its own subjects and discovery, and publishes only responses. */
export function listener(host: Address, nkey: string, root: string): NatsUser {
  const subscribe = [...subjectsOf(templatesUnder(root), host), `${root}.discover`];
  return { name: `host ${host.hostname}`, nkey, publish: [`${root}.responses.>`], subscribe };
}

const NOTICE = "# Written by hd-deploy init from hosts.json and keys/. Run it again instead of editing this file.";

export function asNatsConfig(users: NatsUser[]): string {
  const list = (subjects: string[]): string => `[${subjects.map((subject) => `"${subject}"`).join(", ")}]`;
  const entries = users.map(
    ({ name, nkey, publish, subscribe }) => `    # ${name}
    {
      nkey: "${nkey}"
      permissions: {
        publish: { allow: ${list(publish)} }
        subscribe: { allow: ${list(subscribe)} }
      }
    }`,
  );
  return `${NOTICE}\nauthorization {\n  users: [\n${entries.join("\n")}\n  ]\n}\n`;
}

export function asNixSettings(users: NatsUser[]): string {
  const list = (subjects: string[]): string => `[ ${subjects.map((subject) => `"${subject}"`).join(" ")} ]`;
  const entries = users.map(
    ({ name, nkey, publish, subscribe }) => `    # ${name}
    {
      nkey = "${nkey}";
      permissions.publish.allow = ${list(publish)};
      permissions.subscribe.allow = ${list(subscribe)};
    }`,
  );
  return `${NOTICE}\n# services.nats.settings = import ./nats-users.nix;\n{\n  authorization.users = [\n${entries.join("\n")}\n  ];\n}\n`;
}

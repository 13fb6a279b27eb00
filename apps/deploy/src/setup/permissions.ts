import { type Address, buildSubject, subjectsOf, TIERS, type Tier, templatesUnder } from "@homelab-deploy/protocol";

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

/** With a builder, a host also asks under its own name, and reads only its own replies. */
export function downloader(host: Address, nkey: string, root: string): NatsUser {
  const user = listener(host, nkey, root);
  return {
    ...user,
    publish: [...user.publish, buildSubject(`${root}.discover`, host.hostname)],
    subscribe: [...user.subscribe, `${root}.responses.${nkey}.>`],
  };
}

/** A builder hears every host's requests, and publishes only responses. */
export function builder(nkey: string, root: string): NatsUser {
  return {
    name: "builder",
    nkey,
    publish: [`${root}.responses.>`],
    subscribe: [buildSubject(`${root}.discover`, "*")],
  };
}

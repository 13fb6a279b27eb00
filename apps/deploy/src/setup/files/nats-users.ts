import type { NatsUser } from "../permissions.ts";
import { NOTICE } from "./notice.ts";

export const ACCOUNT = "HOMELAB_DEPLOY";
export const ACCOUNT_INCLUDE = `accounts { ${ACCOUNT} { include "nats-account.conf" } }`;

/** nats-users.conf */
export function asAuthorizationBlock(users: NatsUser[]): string {
  return `${NOTICE}
# WARNING: only for a server with no other authorization block. Of two, the last silently wins, and the users of the
# other are locked out. A server that already has users takes nats-account.conf instead.
authorization {
  users: [
${confEntries(users)}
  ]
}
`;
}

/** nats-account.conf. An include cannot add to a list, but an account has a list of its own. */
export function asAccount(users: NatsUser[]): string {
  return `${NOTICE}
# Adds the fleet's users to those that a server has, in an account of their own. Use it instead of nats-users.conf:
#   ${ACCOUNT_INCLUDE}
# WARNING: if the server has an accounts block, put ${ACCOUNT} into that one. Of two, the last silently wins.
users: [
${confEntries(users)}
]
`;
}

/** nats-users.nix */
export function asNixSettings(users: NatsUser[]): string {
  return `${NOTICE}
# services.nats.settings = import ./nats-users.nix;
# WARNING: beside other users, give that line a module of its own, so that NixOS joins the lists. With // one list
# replaces the other. Do not use it together with nats-server.nix, which has the same users.
{
  authorization.users = [
${nixEntries(users)}
  ];
}
`;
}

/** Subjects and names have been checked to hold nothing that needs an escape. */
export function nixEntries(users: NatsUser[]): string {
  const list = (subjects: string[]): string => `[ ${subjects.map((subject) => `"${subject}"`).join(" ")} ]`;
  const entries = users.map(
    ({ name, nkey, publish, subscribe }) => `    # ${name}
    {
      nkey = "${nkey}";
      permissions.publish.allow = ${list(publish)};
      permissions.subscribe.allow = ${list(subscribe)};
    }`,
  );
  return entries.join("\n");
}

function confEntries(users: NatsUser[]): string {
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
  return entries.join("\n");
}

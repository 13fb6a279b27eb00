// Deploys again and again while things break. Usage: main.ts [DEPLOYS] [hosts|unattended], with SEED in the environment to repeat a run.
import { soak } from "./soak.ts";
import { soakUnattended } from "./unattended.ts";

const deploys = Number(process.argv[2] ?? 500);
const seed = Number(process.env.SEED ?? Math.floor(Math.random() * 2 ** 31));
if (!Number.isInteger(deploys) || !Number.isInteger(seed))
  throw new Error("The number of deploys and SEED must be whole numbers.");

const onProgress = (done) => done % 25 === 0 && console.log(`${done} deploys`);
const only = process.argv[3];
// An unattended deploy goes to three hosts, and takes far longer.
const unattended = only ? deploys : Math.ceil(deploys / 5);
const parts = {
  hosts: () => soak(seed, only ? deploys : deploys - unattended, { onProgress }),
  unattended: () => soakUnattended(seed, unattended, onProgress),
};
if (only && !parts[only]) throw new Error(`There is no soak "${only}". Choose from ${Object.keys(parts).join(", ")}.`);

console.log(`Soaking with ${deploys} deploys, SEED=${seed}`);
for (const name of only ? [only] : Object.keys(parts)) {
  const counts = Object.entries(await parts[name]()).sort();
  console.log(counts.map(([what, count]) => `${String(count).padStart(5)}  ${what}`).join("\n"));
}
console.log(`Every check held for SEED=${seed}.`);

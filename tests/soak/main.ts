// Deploys again and again while things break. Usage: main.ts [DEPLOYS] [PART...], with SEED in the environment to repeat a run.
import { PARTS, soak } from "./soak.ts";

const deploys = Number(process.argv[2] ?? 2000);
const seed = Number(process.env.SEED ?? Math.floor(Math.random() * 2 ** 31));
if (!Number.isInteger(deploys) || !Number.isInteger(seed))
  throw new Error("The number of deploys and SEED must be whole numbers.");
const parts = process.argv.length > 3 ? [...new Set(process.argv.slice(3))] : Object.keys(PARTS);
for (const name of parts)
  if (!Object.hasOwn(PARTS, name))
    throw new Error(`There is no part "${name}". Choose from ${Object.keys(PARTS).join(", ")}.`);

console.log(`Soaking with ${deploys} deploys, SEED=${seed}`);
const seconds = () => Math.round(performance.now() / 1000);
const onProgress = (done: number) => done % 25 === 0 && console.log(`${done} deploys after ${seconds()} s`);
for (const [name, counts] of Object.entries(await soak(seed, deploys, { parts, onProgress })))
  for (const what of Object.keys(counts).sort()) console.log(`${String(counts[what]).padStart(5)}  ${name}  ${what}`);
console.log(`Every check held in ${deploys} deploys with SEED=${seed}, in ${seconds()} s.`);

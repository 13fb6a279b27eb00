// Deploys again and again while things break. Usage: main.ts [DEPLOYS], with SEED in the environment to repeat a run.
import { soak } from "./soak.ts";

const deploys = Number(process.argv[2] ?? 500);
const seed = Number(process.env.SEED ?? Math.floor(Math.random() * 2 ** 31));
if (!Number.isInteger(deploys) || !Number.isInteger(seed))
  throw new Error("The number of deploys and SEED must be whole numbers.");

console.log(`Soaking with ${deploys} deploys, SEED=${seed}`);
const counts = await soak(seed, deploys, { onProgress: (done) => done % 25 === 0 && console.log(`${done} deploys`) });
console.log(
  Object.entries(counts)
    .sort()
    .map(([what, count]) => `${String(count).padStart(5)}  ${what}`)
    .join("\n"),
);
console.log(`Every check held for SEED=${seed}.`);

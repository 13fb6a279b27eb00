import { BusProblem, cleanText, errnoOf, messageOf, Problem, UsageProblem } from "@homelab-deploy/protocol";
import { columnsOf, wrap } from "./wrap.ts";

export const EXIT = { ok: 0, failed: 1, usage: 2, bus: 3, interrupted: 130 } as const;

/** The one error boundary of a binary. It ends the process, so that no stray socket can keep it alive. */
export async function runProgram(main: (args: string[]) => Promise<number>): Promise<never> {
  for (const stream of [process.stdout, process.stderr]) {
    // A reader that has left, such as `head`, must not change the outcome.
    stream.on("error", (error) => {
      if (errnoOf(error) !== "EPIPE") process.exit(EXIT.failed);
    });
  }
  const status = await main(process.argv.slice(2)).catch((error: unknown) => {
    const text = error instanceof Error && !(error instanceof Problem) ? `Unexpected ${error.stack}` : messageOf(error);
    print(wrap(cleanText(text), columnsOf(process.stderr), { lead: "✖ " }), process.stderr);
    return exitStatusOf(error);
  });
  // Only `end` waits until a slow reader of a pipe has everything.
  await Promise.all([process.stdout, process.stderr].map((stream) => new Promise<void>((done) => stream.end(done))));
  process.exit(status);
}

export function exitStatusOf(error: unknown): number {
  if (error instanceof UsageProblem) return EXIT.usage;
  return error instanceof BusProblem ? EXIT.bus : EXIT.failed;
}

/** Aborts at the first SIGINT or SIGTERM. */
export function stopSignal(): AbortSignal {
  const controller = new AbortController();
  for (const name of ["SIGINT", "SIGTERM"]) process.once(name, () => controller.abort());
  return controller.signal;
}

/** Unlike console.log, this goes through the stream that `runProgram` waits for. */
export function print(text: string, stream: NodeJS.WriteStream = process.stdout): void {
  stream.write(`${text}\n`);
}

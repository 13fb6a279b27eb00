import { existsSync, writeFileSync } from "node:fs";
import { until } from "./wait.ts";

/** Holds a build or an activation at a known point until the test lets it go. */
export class Gate {
  /** `root` is where the file system that the script sees lies for the test. */
  constructor(
    readonly path: string,
    private readonly root = "",
  ) {}

  /** The shell that waits here. It gives up by itself after five minutes. */
  get script() {
    const wait = `n=0; while [ ! -e '${this.path}.open' ] && [ $n -lt 6000 ]; do sleep 0.05; n=$((n + 1)); done`;
    return `touch '${this.path}.reached'; ${wait}`;
  }

  get isReached() {
    return existsSync(`${this.root}${this.path}.reached`);
  }

  reached() {
    return until(() => this.isReached, `the gate ${this.path}`);
  }

  open() {
    writeFileSync(`${this.root}${this.path}.open`, "");
  }
}

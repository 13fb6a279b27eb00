import { mkdirSync } from "node:fs";
import { Process, run } from "./processes.ts";
import type { Sandbox } from "./sandbox.ts";

/** A small file system that only commands started with `prefix` see. It goes with the lab's processes. Needs root. */
export class SmallDisk {
  private constructor(
    readonly prefix: string[],
    private readonly dir: string,
  ) {}

  static async mount(lab: Sandbox, dir: string) {
    mkdirSync(dir, { recursive: true });
    const script = 'mount -t tmpfs -o size=16m tmpfs "$1"; echo mounted; exec sleep 86400';
    const holder = new Process(["unshare", "--mount", "sh", "-ec", script, "sh", dir], { env: lab.env });
    await holder.prints("mounted");
    return new SmallDisk(["nsenter", "--target", `${holder.pid}`, "--mount"], dir);
  }

  /** Leaves `room` bytes free. */
  fill(room = 0) {
    return run([
      ...this.prefix,
      "sh",
      "-c",
      'head -c 17000000 /dev/zero >> "$1/filler" 2>/dev/null || truncate -s "-$2" "$1/filler"',
      "sh",
      this.dir,
      `${room}`,
    ]);
  }

  free() {
    return run([...this.prefix, "rm", "-f", `${this.dir}/filler`]);
  }
}

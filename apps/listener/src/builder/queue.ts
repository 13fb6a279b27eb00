// Who waits for which build, and whose turn it is. No I/O.
import type { Wanted } from "@homelab-deploy/protocol";
import { nameOf } from "./systems.ts";

export interface Waiter {
  id: string;
  hostname: string;
  heardAt: number;
}

export interface Build<W extends Waiter> {
  readonly wanted: Wanted;
  readonly waiters: Set<W>;
  readonly stop: AbortController;
  /** One that is built already takes no slot. */
  readonly needsSlot: boolean;
  running: boolean;
}

/** A host waits for one build at most, so however much it asks, it has one place in the queue or one slot. */
export class Queue<W extends Waiter> {
  /** In the order of their turns. */
  builds: Build<W>[] = [];
  private readonly byHost = new Map<string, { waiter: W; build: Build<W> }>();
  /** Hosts whose abandoned build is still being ended. */
  private readonly ending = new Map<Build<W>, string>();

  constructor(
    private readonly slots: number,
    private readonly priorityHosts: string[],
  ) {}

  get waiters(): W[] {
    return [...this.byHost.values()].map(({ waiter }) => waiter);
  }

  waiterOf(hostname: string): W | undefined {
    return this.byHost.get(hostname)?.waiter;
  }

  /** Replaces what that host waited for. */
  join(waiter: W, wanted: Wanted, needsSlot: boolean): Build<W> {
    const name = nameOf(wanted);
    let build = this.builds.find((each) => !each.stop.signal.aborted && nameOf(each.wanted) === name);
    if (!build) {
      build = { wanted, waiters: new Set(), stop: new AbortController(), needsSlot, running: false };
      this.builds.push(build);
    }
    build.waiters.add(waiter);
    const earlier = this.waiterOf(waiter.hostname);
    if (earlier) this.leave(earlier);
    this.byHost.set(waiter.hostname, { waiter, build });
    return build;
  }

  /** Ends a build that nobody else waits for. */
  leave(waiter: W): void {
    const entry = this.byHost.get(waiter.hostname);
    if (entry?.waiter !== waiter) return;
    const { build } = entry;
    this.byHost.delete(waiter.hostname);
    build.waiters.delete(waiter);
    if (build.waiters.size > 0) return;
    build.stop.abort();
    if (build.running) this.ending.set(build, waiter.hostname);
    else this.finish(build);
  }

  finish(build: Build<W>): void {
    for (const { hostname } of build.waiters) this.byHost.delete(hostname);
    this.ending.delete(build);
    this.builds = this.builds.filter((each) => each !== build);
  }

  /** The builds that have not started, the next one first. */
  waiting(): Build<W>[] {
    const hasPriority = ({ waiters }: Build<W>): boolean =>
      [...waiters].some(({ hostname }) => this.priorityHosts.includes(hostname));
    return this.builds
      .filter(({ running }) => !running)
      .sort((a, b) => Number(hasPriority(b)) - Number(hasPriority(a)));
  }

  /** Marks the builds whose turn it is as running, and returns them. */
  due(): Build<W>[] {
    let free = this.slots - this.builds.filter(({ running, needsSlot }) => running && needsSlot).length;
    const busy = new Set(this.ending.values());
    const isHeld = ({ waiters }: Build<W>): boolean => [...waiters].every(({ hostname }) => busy.has(hostname));
    const due = this.waiting().filter((build) => !isHeld(build) && (!build.needsSlot || free-- > 0));
    for (const build of due) build.running = true;
    return due;
  }
}

import type { Bus, Delivery } from "@homelab-deploy/bus";
import { type Moment, msBetween, type PauseDetector } from "./pause-detector.ts";

/** Past this, messages are dropped, as NATS drops them for any reader that is slow. */
const MAX_HELD = 1000;

/** `unreadMs`: the longest that the message can have waited for this process. */
export type Arrival = Delivery & { unreadMs: number };

/**
 * Tells how long each message may have lain unread, with no help from the sender's clock. After a pause, all that comes
 * before the server's answer to a ping may be as old as the pause, and all that comes later is new.
 */
export class Subscriber {
  private readonly held: { delivery: Delivery; since: Moment; receive: (arrival: Arrival) => void }[] = [];
  /** When each pause began whose ping is still unanswered, the oldest first. */
  private readonly unanswered: Moment[] = [];

  constructor(
    private readonly bus: Pick<Bus, "subscribe" | "flush">,
    private readonly pauses: PauseDetector,
  ) {
    pauses.observe((since) => void this.catchUp(since));
  }

  subscribe(subject: string, receive: (arrival: Arrival) => void): () => void {
    return this.bus.subscribe(subject, (delivery) => {
      // After a pause, the socket may be read before the timer fires.
      this.pauses.check();
      const [since] = this.unanswered;
      if (!since) receive({ ...delivery, unreadMs: 0 });
      else if (this.held.length < MAX_HELD) this.held.push({ delivery, since, receive });
    });
  }

  /** Discovery is held back too. So a request that follows an answer to discovery always counts as new. */
  private async catchUp(since: Moment): Promise<void> {
    this.unanswered.push(since);
    // A connection that is lost takes its unread messages with it.
    await this.bus.flush();
    const now = this.pauses.check();
    this.unanswered.shift();
    for (const { delivery, since, receive } of this.held.splice(0))
      receive({ ...delivery, unreadMs: msBetween(since, now) });
  }
}

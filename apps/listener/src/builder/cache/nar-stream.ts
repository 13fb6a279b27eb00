import type { PathInfo } from "./closure.ts";
import { narBlocks } from "./nar.ts";
import type { Slot } from "./slots.ts";

/** Higher levels cost more time than they save on a local network. */
const ZSTD_LEVEL = 1;
/** Nix gives up on a download that brings under a byte a second, and an empty frame has nine. */
const KEEP_ALIVE_MS = 2000;
const NOTHING = new Uint8Array(0);

export interface NarStreamOptions {
  info: PathInfo;
  slot: Slot;
  /** Aborts when the connection closes. */
  signal: AbortSignal;
  onBytes(count: number): void;
  onError(error: unknown): void;
}

/**
 * A compressed NAR that is read only as fast as the client takes it. Each block is a zstd frame of its own, so no
 * compressor is kept for a stream, and one that waits for its slot can keep the client with empty frames.
 */
export function narStream({ info, slot, signal, onBytes, onError }: NarStreamOptions): ReadableStream<Uint8Array> {
  const blocks = narBlocks(info);
  let [running, ended] = [false, false];
  const end = (): void => {
    ended = true;
    blocks.return();
    slot.release();
  };
  signal.addEventListener("abort", end, { once: true });

  const pull = async (controller: ReadableStreamDefaultController<Uint8Array>): Promise<void> => {
    try {
      running ||= await within(KEEP_ALIVE_MS, slot.granted);
      if (ended) return;
      const block = running ? blocks.next().value : NOTHING;
      if (!block) {
        end();
        return controller.close();
      }
      const frame = await Bun.zstdCompress(block, { level: ZSTD_LEVEL });
      if (ended) return;
      onBytes(frame.length);
      controller.enqueue(frame);
    } catch (error) {
      end();
      onError(error);
      // This cuts the connection, without the chunk that ends a response.
      controller.error();
    }
  };
  return new ReadableStream({ pull, cancel: end }, { highWaterMark: 1 });
}

function within(ms: number, event: Promise<void>): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms, false);
    void event.then(() => {
      clearTimeout(timer);
      resolve(true);
    });
  });
}

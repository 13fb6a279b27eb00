import { expect, test } from "bun:test";
import { PauseDetector } from "./pause-detector.ts";
import { Subscriber } from "./subscriber.ts";

function start() {
  const [clocks, pongs, ages] = [{ monotonicMs: 0, uptimeMs: 0 }, [], []];
  let deliver: (delivery: object) => void;
  const bus = {
    subscribe: (_, receive) => {
      deliver = receive;
    },
    flush: () => new Promise((resolve) => pongs.push(resolve)),
  };
  new Subscriber(bus, new PauseDetector(() => ({ ...clocks }))).subscribe("subject", ({ unreadMs }) =>
    ages.push(unreadMs),
  );
  const pong = async () => {
    pongs.shift()(true);
    await Bun.sleep(0);
  };
  return { clocks, ages, pong, arrive: () => deliver({}) };
}

test("the time that the network takes to come back counts towards a message's age", async () => {
  const { clocks, ages, pong, arrive } = start();
  clocks.uptimeMs += 28_000;
  arrive();
  clocks.uptimeMs += 4000;
  await pong();
  arrive();
  expect(ages).toEqual([32_000, 0]);
});

test("a ping from before a second pause vouches for nothing that comes after it", async () => {
  const { clocks, ages, pong, arrive } = start();
  clocks.monotonicMs += 10_000;
  arrive();
  clocks.monotonicMs += 100_000;
  await pong();
  arrive();
  await pong();
  expect(ages).toEqual([110_000, 100_000]);
});

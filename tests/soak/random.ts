/** Numbers that depend on nothing but the name, so that one round's choices do not shift with another's timing. */
export function randomFrom(name: string) {
  let count = 0;
  const next = () => Bun.hash.xxHash32(`${name} ${count++}`) / 2 ** 32;
  return {
    between: (low: number, high: number) => low + next() * (high - low),
    shuffle: <T>(items: T[]) =>
      items
        .map((item) => ({ item, place: next() }))
        .sort((a, b) => a.place - b.place)
        .map(({ item }) => item),
    pick: <T>(choices: T[]) => choices[Math.floor(next() * choices.length)],
  };
}
export type Random = ReturnType<typeof randomFrom>;

/** The nth card from a deck that is shuffled anew for each pass, so that every card comes up. Earlier piles go first. */
export function deal<T>(name: string, nth: number, ...piles: T[][]) {
  const size = piles.flat().length;
  const random = randomFrom(`${name} ${Math.floor(nth / size)}`);
  return piles.flatMap((pile) => random.shuffle(pile))[nth % size];
}

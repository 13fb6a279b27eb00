/** Numbers that depend on nothing but the name, so that one round's choices do not shift with another's timing. */
export function randomFrom(name: string) {
  let count = 0;
  const next = () => Bun.hash.xxHash32(`${name} ${count++}`) / 2 ** 32;
  return {
    between: (low: number, high: number) => low + next() * (high - low),
    pick: <T>(choices: T[]) => choices[Math.floor(next() * choices.length)],
  };
}
export type Random = ReturnType<typeof randomFrom>;

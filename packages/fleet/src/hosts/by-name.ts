/** web2 comes before web10. */
export function byName(a: string, b: string): number {
  const [left, right] = [a, b].map((name) => name.replace(/\d+/g, (digits) => digits.padStart(8, "0"))) as [
    string,
    string,
  ];
  return left < right ? -1 : Number(left > right);
}

export function printJson(value: object): void {
  process.stdout.write(`${JSON.stringify(value)}\n`);
}

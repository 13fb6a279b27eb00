// Prometheus's text format.
export type Sample = [labels: Record<string, string>, value: number | boolean, suffix?: string];

export function gauge(shortName: string, help: string, value: number | boolean): string {
  return family(shortName, "gauge", help, [[{}, value]]);
}

export function family(shortName: string, type: string, help: string, samples: Sample[]): string {
  const name = `homelab_deploy_${shortName}`;
  const lines = samples.map(([labels, value, suffix = ""]) => {
    const pairs = Object.entries(labels).map(([label, text]) => `${label}=${JSON.stringify(text)}`);
    return `${name}${suffix}${pairs.length > 0 ? `{${pairs.join()}}` : ""} ${Number(value)}\n`;
  });
  return `# HELP ${name} ${help}\n# TYPE ${name} ${type}\n${lines.join("")}`;
}

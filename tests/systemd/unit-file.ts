/** Stands in for NixOS's rendering of a `systemd.services.<name>` value, which escapes nothing but quotes. */
export function renderService(service) {
  const section = (settings) =>
    Object.entries(settings).flatMap(([key, values]) => [values ?? []].flat().map((value) => `${key}=${value}`));
  const {
    description,
    after,
    wants,
    requires,
    before,
    wantedBy,
    requiredBy,
    startLimitIntervalSec,
    path = [],
    environment = {},
    unitConfig,
    serviceConfig,
    stopIfChanged,
    restartIfChanged,
    reloadIfChanged,
    ...rest
  } = service;
  if (Object.keys(rest).length > 0) throw new Error(`The stand-in for NixOS does not know ${Object.keys(rest)}`);
  const PATH = [...path.map((dir) => `${dir}/bin`), ...path.map((dir) => `${dir}/sbin`)].join(":");
  const Environment = Object.entries({ ...environment, ...(PATH && { PATH }) }).map(([name, value]) =>
    JSON.stringify(`${name}=${value}`),
  );
  return [
    "[Unit]",
    ...section({
      Description: description,
      After: after,
      Before: before,
      Wants: wants,
      Requires: requires,
      StartLimitIntervalSec: startLimitIntervalSec,
      ...unitConfig,
    }),
    "[Service]",
    ...section({
      Environment,
      "X-StopIfChanged": stopIfChanged,
      "X-RestartIfChanged": restartIfChanged,
      "X-ReloadIfChanged": reloadIfChanged,
      ...serviceConfig,
    }),
    "[Install]",
    ...section({ WantedBy: wantedBy, RequiredBy: requiredBy }),
    "",
  ].join("\n");
}

/** A small unit for a test's own service. */
export function simpleService(command: string, more = {}) {
  return renderService({ wantedBy: ["multi-user.target"], serviceConfig: { ExecStart: command, ...more } });
}
